//! `ca_pki.ini`: the root and sub-CAs that a first start creates.

use std::path::{Path, PathBuf};

use super::source::Source;
use super::{Environment, Error, Mode};
use crate::model::Period;
use crate::pki::digest::Digest;
use crate::pki::general_name::GeneralName;
use crate::pki::key::{Curve, KeyKind};
use crate::pki::name::{Attribute, Name};
use crate::pki::oid;

#[derive(Debug)]
pub struct Hierarchy {
    pub root: Link,
    /// `None` if it is switched off.
    ec: Option<Link>,
    rsa: Option<Link>,
    /// Replaces the root's own CRL URL in the sub-CAs' certificates.
    pub crl_distribution_points: Vec<GeneralName>,
    pub root_key: Option<PathBuf>,
    #[cfg(test)]
    pub effective: Vec<super::Effective>,
    pub warnings: Vec<String>,
}

/// One CA of the hierarchy.
#[derive(Clone, Debug)]
pub struct Link {
    pub key: KeyKind,
    pub subject: Name,
    pub validity: Period,
    pub digest: Digest,
}

impl Hierarchy {
    pub fn load(path: &Path, required: bool, environment: &Environment) -> Result<Self, Error> {
        let mut source = Source::open(path, required, environment)?;
        source.enter("ROOT");
        let key_type = source.choice("key_type", "EC")?;
        let (ec_key, rsa_key) = (curve(&mut source)?, rsa(&mut source, 4096)?);
        let key = if matches!(key_type, Mode::Ec) { ec_key } else { rsa_key };
        let root = Link::read(&mut source, key, "Chancery Root CA")?;

        source.enter("SUBCA_EC");
        let (enabled, key) = (source.enabled(true)?, curve(&mut source)?);
        let ec = Link::read_below(&mut source, key, "Chancery EC CA", &[&root])?;
        let ec = enabled.then_some(ec);

        source.enter("SUBCA_RSA");
        let (enabled, key) = (source.enabled(true)?, rsa(&mut source, 3072)?);
        let others: Vec<_> = ec.iter().chain([&root]).collect();
        let rsa = Link::read_below(&mut source, key, "Chancery RSA CA", &others)?;
        let rsa = enabled.then_some(rsa);

        source.enter("EXTENSIONS");
        let crl_distribution_points = source.list("crl_distribution_points", "", |item| {
            let prefixed = item.get(..4).is_some_and(|prefix| prefix.eq_ignore_ascii_case("URI:"));
            let uri = GeneralName::Uri(item[if prefixed { 4 } else { 0 }..].to_owned());
            uri.check().map(|()| uri)
        })?;
        source.enter("OUTPUT");
        let root_key = source.optional_path("root_key_path")?;
        let warnings = source.warnings();
        Ok(Self {
            root,
            ec,
            rsa,
            crl_distribution_points,
            root_key,
            warnings,
            #[cfg(test)]
            effective: source.effective,
        })
    }

    pub fn sub_ca(&self, mode: Mode) -> Option<&Link> {
        match mode {
            Mode::Ec => self.ec.as_ref(),
            Mode::Rsa => self.rsa.as_ref(),
        }
    }
}

impl Link {
    fn read(source: &mut Source<'_>, key: KeyKind, common_name: &str) -> Result<Self, Error> {
        let validity = Period::days(source.number("days", 3650, 1..=36_500)?);
        let digest = source.with("default_md", "sha256", |text| match text.parse() {
            Ok(digest @ (Digest::Sha256 | Digest::Sha384 | Digest::Sha512)) => Ok(digest),
            _ => Err(format!("{text:?} is not sha256, sha384 or sha512")),
        })?;
        let mut attributes = Vec::new();
        for (key, oid, default) in [
            ("dn_c", oid::COUNTRY, ""),
            ("dn_st", oid::STATE, ""),
            ("dn_l", oid::LOCALITY, ""),
            ("dn_o", oid::ORGANIZATION, ""),
            ("dn_ou", oid::ORGANIZATIONAL_UNIT, ""),
            ("dn_cn", oid::COMMON_NAME, common_name),
        ] {
            attributes.extend(source.with(key, default, |text| {
                let attribute = (!text.is_empty()).then(|| Attribute::new(oid, text));
                attribute.map(|attribute| attribute.check().map(|()| attribute)).transpose()
            })?);
        }
        Ok(Self { key, subject: Name::from_attributes(attributes), validity, digest })
    }

    /// Clients tell CAs apart by name, so two with the same one break path building.
    fn read_below(
        source: &mut Source<'_>,
        key: KeyKind,
        common_name: &str,
        others: &[&Self],
    ) -> Result<Self, Error> {
        let link = Self::read(source, key, common_name)?;
        if others.iter().any(|other| other.subject.matches(&link.subject)) {
            return Err(source.error("dn_cn", "another CA in this file has the same subject"));
        }
        Ok(link)
    }
}

fn curve(source: &mut Source<'_>) -> Result<KeyKind, Error> {
    source.with("ec_curve", "prime256v1", |text| match text.to_ascii_lowercase().as_str() {
        "prime256v1" | "secp256r1" | "p-256" | "p256" => Ok(KeyKind::Ec(Curve::P256)),
        "secp384r1" | "p-384" | "p384" => Ok(KeyKind::Ec(Curve::P384)),
        "secp521r1" | "p-521" | "p521" => Ok(KeyKind::Ec(Curve::P521)),
        _ => Err(format!("{text:?} is not prime256v1, secp384r1 or secp521r1")),
    })
}

fn rsa(source: &mut Source<'_>, default: u32) -> Result<KeyKind, Error> {
    source.number("rsa_bits", default, 2048..=8192).map(KeyKind::Rsa)
}
