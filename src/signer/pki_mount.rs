//! Vault's PKI engine, which builds certificates itself. We steer it towards the plan, and
//! release nothing that goes beyond it.
//!
//! `sign` takes its names from us, but drops all of the subject but the common name. `sign-verbatim`
//! keeps the subject, but takes names and extensions from the CSR. Each is used where it fits.

use serde_json::{Value, json};

use super::vault::{Vault, text};
use super::{Error, Result};
use crate::model::Channel;
use crate::pki::certificate::Certificate;
use crate::pki::crl::{Crl, CrlContent, Reason};
use crate::pki::csr::Csr;
use crate::pki::digest::colon_hex;
use crate::pki::extension::{Extension, Extensions, KeyUsage};
use crate::pki::general_name::GeneralName;
use crate::pki::input::{self, Kind};
use crate::pki::key::PublicKey;
use crate::pki::oid::{self, Oid};
use crate::pki::pem;
use crate::pki::signature::Signed;
use crate::pki::tbs::ToBeSigned;

/// Purposes that have a role of their own, named `ROLE-purpose`, and the flag that grants each.
pub const SINGLE_PURPOSES: [(&str, &str); 4] = [
    ("serverAuth", "server_flag"),
    ("clientAuth", "client_flag"),
    ("emailProtection", "email_protection_flag"),
    ("codeSigning", "code_signing_flag"),
];

/// Vault writes these itself.
const VAULTS_OWN: [Oid; 8] = [
    oid::SUBJECT_KEY_IDENTIFIER,
    oid::AUTHORITY_KEY_IDENTIFIER,
    oid::CRL_DISTRIBUTION_POINTS,
    oid::AUTHORITY_INFO_ACCESS,
    oid::BASIC_CONSTRAINTS,
    oid::KEY_USAGE,
    oid::EXTENDED_KEY_USAGE,
    oid::SUBJECT_ALT_NAME,
];

pub async fn chain(vault: &Vault, mount: &str) -> Result<Vec<Certificate>> {
    let answer = match vault.get(&format!("{mount}/cert/ca_chain")).await {
        // A mount that has no issuer yet.
        Err(Error::Refused(_)) => None,
        answer => answer?,
    };
    match answer.as_ref().and_then(|it| it["certificate"].as_str()).filter(|it| !it.is_empty()) {
        Some(pem) => Ok(Certificate::read_all(pem.as_bytes())?),
        None => Ok(Vec::new()),
    }
}

pub async fn issue(
    vault: &Vault,
    mount: &str,
    issuer: &PublicKey,
    plan: &ToBeSigned,
    csr: Option<&[u8]>,
    channel: Channel,
) -> Result<Vec<u8>> {
    let csr =
        csr.ok_or_else(|| Error::Refused("Vault's PKI engine signs only CSRs; send one".into()))?;
    let (csr, names) = (Csr::from_der(csr.to_vec())?, plan.extensions.alt_names()?);
    let asked: Vec<_> = csr.alt_names().iter().cloned().map(GeneralName::normalized).collect();
    let role = role(vault, channel, &plan.extensions)?;
    let by_role = role
        .as_ref()
        .filter(|_| role_can_express(plan, &names))
        .map(|role| (format!("{mount}/sign/{role}"), with_names(plan, &names)));
    let verbatim = check_extensions(csr.extensions(), &plan.extensions)
        .and_then(|()| check_names(&asked, &names));
    let verbatim = verbatim
        .and_then(|()| Ok((format!("{mount}/sign-verbatim"), with_usages(&plan.extensions)?)));

    let (path, mut body) = match (by_role, verbatim) {
        (Some(by_role), Ok(_)) if channel != Channel::System && asked.len() < names.len() => {
            by_role
        }
        (Some(by_role), Ok(_))
            if channel != Channel::System && has_both_purposes(&plan.extensions)? =>
        {
            by_role
        }
        (_, Ok(verbatim)) => verbatim,
        (Some(by_role), Err(_)) => by_role,
        (None, Err(cause)) => {
            return Err(Error::Refused(format!(
                "Vault's PKI engine cannot issue this as the policy has it: {cause}"
            )));
        }
    };
    body["csr"] = csr.to_pem().into();
    body["not_after"] = plan.not_after.to_string().into();
    let answer = vault.post(&path, body).await?;
    let issued = Certificate::from_der(input::one(
        text(&answer, "certificate")?.as_bytes(),
        Kind::Certificate,
    )?)?;
    let needed: Vec<_> = names.iter().filter(|name| asked.contains(name)).cloned().collect();
    check(&issued, issuer, plan, &needed).map_err(|cause| {
        Error::Refused(format!(
            "what Vault made at {path}, serial {}, is withheld: {cause}",
            issued.serial
        ))
    })?;
    Ok(issued.der)
}

/// Vault signs a list of our making, so numbers and entries stay ours.
pub async fn sign_crl(vault: &Vault, mount: &str, list: &CrlContent) -> Result<Vec<u8>> {
    let entries = list.entries.iter().map(|(serial, revocation)| {
        let reason = (revocation.reason != Reason::Unspecified).then(|| {
            json!({ "id": "2.5.29.21", "critical": false, "value": pem::base64(&[0x0a, 1, revocation.reason as u8]) })
        });
        // Vault reads hex only if it has colons.
        let serial = format!("00:{}", colon_hex(&serial.to_der()[2..]));
        json!({ "serial_number": serial, "revocation_time": revocation.at, "extensions": reason.as_slice() })
    });
    let body = json!({
        "crl_number": list.number,
        "next_update": format!("{}s", (list.next_update - list.this_update).0),
        "revoked_certs": entries.collect::<Vec<_>>(),
    });
    let answer = vault.post(&format!("{mount}/issuer/default/sign-revocation-list"), body).await;
    let der = input::one(
        text(&answer.map_err(|error| Error::Down(error.to_string()))?, "crl")?.as_bytes(),
        Kind::Crl,
    )?;
    let signed = Crl::parse(&der)?;
    let is_ours = signed.number == list.number && signed.entries == list.entries;
    match Signed::parse(&der, "CRL")?.verify(&list.issuer.key) {
        Ok(_) if is_ours => Ok(der),
        _ => Err(Error::Down(format!(
            "the CRL that {mount} signed is not the one that was asked for"
        ))),
    }
}

fn has_both_purposes(extensions: &Extensions) -> Result<bool> {
    let mut purposes: Vec<_> = extensions.purposes()?.iter().map(oid::name).collect();
    purposes.sort();
    Ok(purposes == ["clientAuth", "serverAuth"])
}

fn role(vault: &Vault, channel: Channel, extensions: &Extensions) -> Result<Option<String>> {
    let settings = &vault.settings;
    if has_both_purposes(extensions)? {
        return Ok(Some(match channel {
            Channel::Est => settings.role_est.clone(),
            Channel::Scep => settings.role_scep.clone(),
            _ => settings.role_default.clone(),
        }));
    }
    let purposes: Vec<_> = extensions.purposes()?.iter().map(oid::name).collect();
    let single = SINGLE_PURPOSES.iter().find(|(purpose, _)| purposes == [*purpose]);
    Ok(single.map(|(purpose, _)| format!("{}-{purpose}", settings.role_default)))
}

fn role_can_express(plan: &ToBeSigned, names: &[GeneralName]) -> bool {
    use GeneralName::{Dns, Email, Ip, Uri};
    let attributes: Vec<_> = plan.subject.attributes().map(|it| &it.oid).collect();
    (attributes.is_empty() || attributes == [&oid::COMMON_NAME])
        && plan.extensions.iter().all(|it| VAULTS_OWN.contains(&it.oid))
        && names
            .iter()
            .all(|it| matches!(it, Dns(_) | Email(_) | Ip(_) | Uri(_)) && !it.value().contains(','))
}

fn with_names(plan: &ToBeSigned, names: &[GeneralName]) -> Value {
    let list = |wanted: fn(&GeneralName) -> bool| {
        names.iter().filter(|it| wanted(it)).map(GeneralName::value).collect::<Vec<_>>().join(",")
    };
    json!({
        "common_name": plan.subject.common_name().unwrap_or_default(),
        "exclude_cn_from_sans": true,
        "alt_names": list(|it| matches!(it, GeneralName::Dns(_) | GeneralName::Email(_))),
        "ip_sans": list(|it| matches!(it, GeneralName::Ip(_))),
        "uri_sans": list(|it| matches!(it, GeneralName::Uri(_))),
    })
}

fn with_usages(extensions: &Extensions) -> Result<Value> {
    let usage = extensions.key_usage()?.map(KeyUsage::names).unwrap_or_default();
    let usage: Vec<_> =
        usage.into_iter().map(|it| it.replace("nonRepudiation", "contentCommitment")).collect();
    let purposes: Vec<_> = extensions.purposes()?.iter().map(oid::dotted).collect();
    Ok(json!({ "key_usage": usage, "ext_key_usage": [], "ext_key_usage_oids": purposes }))
}

fn check(
    issued: &Certificate,
    issuer: &PublicKey,
    plan: &ToBeSigned,
    needed: &[GeneralName],
) -> Result<()> {
    let refuse = |problem: &str| Err(Error::Refused(problem.into()));
    if Signed::parse(&issued.der, "certificate")?.verify(issuer).is_err()
        || issued.issuer_der != plan.issuer_der
    {
        return refuse("it has another issuer");
    } else if !issued.key.same_key(&plan.key) || !issued.subject.has_same_attributes(&plan.subject)
    {
        return refuse(&format!("it has another key, or the subject {}", issued.subject));
    } else if issued.not_after > plan.not_after {
        return refuse("it lasts too long");
    } else if issued.extensions.purposes()?.is_empty() && !plan.extensions.purposes()?.is_empty() {
        return refuse("it is not limited to any purpose");
    }
    let names: Vec<_> =
        issued.extensions.alt_names()?.into_iter().map(GeneralName::normalized).collect();
    if let Some(name) = needed.iter().find(|name| !names.contains(name)) {
        return refuse(&format!("it lacks {name}"));
    }
    check_names(&names, &plan.extensions.alt_names()?)
        .and(check_extensions(&issued.extensions, &plan.extensions))
}

fn check_names(names: &[GeneralName], planned: &[GeneralName]) -> Result<()> {
    match names.iter().find(|name| !planned.contains(name)) {
        Some(name) => Err(Error::Refused(format!("{name} is not in the plan"))),
        None => Ok(()),
    }
}

/// No power beyond the plan, and the template's further extensions exactly.
fn check_extensions(found: &Extensions, planned: &Extensions) -> Result<()> {
    let signing = KeyUsage::CERTIFICATE_SIGNING | KeyUsage::CRL_SIGNING;
    let (purposes, planned_purposes) = (found.purposes()?, planned.purposes()?);
    let differs = |own: &Extension, other: &Extensions| {
        !VAULTS_OWN.contains(&own.oid) && other.get(&own.oid).is_none_or(|it| it.value != own.value)
    };
    let odd = found
        .iter()
        .find(|it| differs(it, planned))
        .or(planned.iter().find(|it| differs(it, found)));
    let problem = if found.basic_constraints()?.ca
        || found.key_usage()?.is_some_and(|it| it.0 & signing != 0)
    {
        "it has an authority's powers".into()
    } else if let Some(purpose) = purposes.iter().find(|it| !planned_purposes.contains(it)) {
        format!("the policy does not grant {}", oid::name(purpose))
    } else if let Some(extension) = odd {
        format!("the extension {} is not as the policy has it", oid::name(&extension.oid))
    } else {
        return Ok(());
    };
    Err(Error::Refused(problem))
}
