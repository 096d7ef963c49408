//! One entry of an extension section, as x509v3_config(5) defines it.

use super::syntax::{Config, Entry, Item, Section, Text};
use super::{Result, asn1, certificate_policies, distribution_points, names};
use crate::pki::certificate::Certificate;
use crate::pki::der::{self, Element, tag};
use crate::pki::extension::{BasicConstraints, Extension, Extensions, KeyUsage, MAX_EXTENSIONS};
use crate::pki::general_name::GeneralName;
use crate::pki::lint;
use crate::pki::oid::{self, Oid};

const NETSCAPE_TYPES: [&str; 8] =
    ["client", "server", "email", "objsign", "reserved", "sslCA", "emailCA", "objCA"];

pub fn all(config: &Config, section: &Section, issuer: Option<&Certificate>) -> Result<Extensions> {
    let mut extensions = Extensions::default();
    for entry in &section.entries {
        let Some(extension) = one(config, entry, issuer)? else { continue };
        if extensions.get(&extension.oid).is_some() {
            return Err(entry.name().error("this extension is already set, under another name"));
        }
        if extensions.iter().count() >= MAX_EXTENSIONS {
            return Err(entry
                .name()
                .error(format!("there are more than {MAX_EXTENSIONS} extensions")));
        }
        extensions.set(extension);
    }
    Ok(extensions)
}

/// `None` where the entry asks for what every certificate gets anyway, such as a key identifier.
pub fn one(
    config: &Config,
    entry: &Entry,
    issuer: Option<&Certificate>,
) -> Result<Option<Extension>> {
    let oid = config.oid(entry.name()).map_err(|_| entry.name().unexpected("a known extension"))?;
    let whole = entry.whole()?;
    let (critical, text) = match whole.split(',') {
        Some((flag, rest)) if flag.is("critical") => (true, rest),
        _ => (false, whole),
    };
    let value = match text.split(':') {
        Some((form, hex)) if form.is("DER") => Some(raw(hex)?),
        Some((form, value)) if form.is("ASN1") => Some(asn1::generate(config, value)?),
        _ => standard(config, &oid, text, issuer)?,
    };
    let extension = value.map(|value| Extension::new(oid, value).critical(critical));
    match extension.as_ref().and_then(lint::extension_problem) {
        Some(problem) => Err(whole.error(problem)),
        None => Ok(extension),
    }
}

fn raw(hex: Text<'_>) -> Result<Vec<u8>> {
    let bytes = hex.hex()?;
    Element::parse(&bytes, "value").map_err(|_| hex.unexpected("one complete DER value"))?;
    Ok(bytes)
}

fn standard(
    config: &Config,
    oid: &Oid,
    text: Text<'_>,
    issuer: Option<&Certificate>,
) -> Result<Option<Vec<u8>>> {
    let list = |encode: &dyn Fn(Item<'_>) -> Result<Vec<u8>>| -> Result<Vec<u8>> {
        let encoded = config.items(text)?.into_iter().map(encode).collect::<Result<Vec<_>>>()?;
        Ok(der::sequence_of(without_repeats(encoded)))
    };
    Ok(Some(match oid::name(oid).as_str() {
        "subjectAltName" | "issuerAltName" => return alt_names(config, text, issuer),
        "authorityKeyIdentifier" => return authority_key_identifier(config, text, issuer),
        "subjectKeyIdentifier" if text.is("hash") || text.is("none") => return Ok(None),
        "subjectKeyIdentifier" => der::octet_string(&text.hex()?),
        "basicConstraints" => basic_constraints(config, text)?,
        "keyUsage" => der::named_bits(text.named_bits(&KeyUsage::NAMES)?),
        "extendedKeyUsage" => list(&|it| Ok(der::oid(&config.oid(it.value.unwrap_or(it.name))?)))?,
        "authorityInfoAccess" | "subjectInfoAccess" => list(&|item| {
            let (method, place) = names::prefixed(item, "OCSP;URI:http://ocsp.example.com")?;
            let place = names::general_name(config, place)?;
            Ok(der::sequence(&[&der::oid(&config.oid(method)?), &place.to_der()]))
        })?,
        "crlDistributionPoints" | "freshestCRL" => distribution_points::encode(config, text)?,
        "certificatePolicies" => certificate_policies::encode(config, text)?,
        "nameConstraints" => names::constraints(config, text)?.to_extension().value,
        "policyConstraints" => policy_constraints(config, text)?,
        "inhibitAnyPolicy" => der::integer(text.number()?.into()),
        "policyMappings" => list(&|item| {
            let (from, to) = (config.oid(item.name)?, config.oid(item.required()?)?);
            Ok(der::sequence(&[&der::oid(&from), &der::oid(&to)]))
        })?,
        "tlsfeature" => list(&|item| match item.value.unwrap_or(item.name) {
            feature if feature.is("status_request") => Ok(der::integer(5)),
            feature if feature.is("status_request_v2") => Ok(der::integer(17)),
            feature => Ok(der::integer(feature.number()?.into())),
        })?,
        "noCheck" | "noRevAvail" => der::NULL.to_vec(),
        "nsCertType" => der::named_bits(text.named_bits(&NETSCAPE_TYPES)?),
        "nsComment" | "nsBaseUrl" | "nsRevocationUrl" | "nsCaRevocationUrl" | "nsRenewalUrl"
        | "nsCaPolicyUrl" | "nsSslServerName" => text.parse_with("ASCII", |text| {
            text.is_ascii().then(|| der::element(tag::IA5_STRING, text.as_bytes()))
        })?,
        _ => return Err(text.error("give this extension's value as ASN1:TYPE:value or DER:hex")),
    }))
}

fn without_repeats(items: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut seen = std::collections::HashSet::new();
    items.into_iter().filter(|item| seen.insert(item.clone())).collect()
}

fn basic_constraints(config: &Config, text: Text<'_>) -> Result<Vec<u8>> {
    let mut constraints = BasicConstraints::default();
    for item in config.items(text)? {
        match item.name {
            name if name.is("CA") => constraints.ca = item.required()?.flag()?,
            name if name.is("pathlen") => {
                constraints.path_length = Some(item.required()?.number()?)
            }
            name => return Err(name.unexpected("CA or pathlen")),
        }
    }
    Ok(constraints.to_extension().value)
}

fn alt_names(
    config: &Config,
    text: Text<'_>,
    issuer: Option<&Certificate>,
) -> Result<Option<Vec<u8>>> {
    let mut all = Vec::new();
    for item in config.items(text)? {
        let copied = item.value.is_some_and(|value| value.is("copy") || value.is("move"));
        if copied && item.kind().is("issuer") {
            let theirs = issuer.map(|issuer| issuer.extensions.alt_names()).transpose();
            all.extend(theirs.map_err(|error| text.error(error))?.unwrap_or_default());
        } else if !(copied && item.kind().is("email")) {
            // `email:copy` needs nothing: an address in the subject always becomes a name.
            all.push(names::general_name(config, item)?);
        }
    }
    let all = without_repeats(all.iter().map(GeneralName::to_der).collect());
    Ok((!all.is_empty()).then(|| der::sequence_of(all)))
}

fn authority_key_identifier(
    config: &Config,
    text: Text<'_>,
    issuer: Option<&Certificate>,
) -> Result<Option<Vec<u8>>> {
    let mut with_serial = false;
    for item in config.items(text)? {
        match item.name.word() {
            "keyid" | "none" => {}
            "issuer" => with_serial = item.value.is_some_and(|value| value.is("always")),
            _ => return Err(item.name.unexpected("keyid or issuer")),
        }
    }
    Ok(issuer.filter(|_| with_serial).map(|issuer| {
        der::sequence(&[
            &der::element(tag::context(0), &issuer.key_identifier()),
            &der::explicit(1, &der::explicit(4, &issuer.issuer_der)),
            &der::implicit(2, issuer.serial.to_der()),
        ])
    }))
}

fn policy_constraints(config: &Config, text: Text<'_>) -> Result<Vec<u8>> {
    const FIELDS: [&str; 2] = ["requireExplicitPolicy", "inhibitPolicyMapping"];
    let mut fields = [const { Vec::new() }; 2];
    for item in config.items(text)? {
        let index = FIELDS.iter().position(|field| item.name.is(field));
        let index = index.ok_or_else(|| item.name.unexpected(&FIELDS.join(" or ")))?;
        fields[index] = der::implicit(index as u8, der::integer(item.required()?.number()?.into()));
    }
    Ok(der::sequence_of(fields))
}
