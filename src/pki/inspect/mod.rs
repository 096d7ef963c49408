//! Says what is in any PKI file, what is wrong with it, and how its parts belong together.

mod certificates;
mod keys;
mod status;

use std::fmt;

pub use certificates::{certificate_facts, text_dump};
pub use keys::public_forms;
use secrecy::SecretString;
use serde::Serialize;
use utoipa::ToSchema;

use super::certificate::Certificate;
use super::der::{Element, Reader};
use super::describe::Fact;
use super::input::{self, Kind};
use super::key::PublicKey;
use super::signature::Signed;
use super::time::Timestamp;
use super::{Result, invalid, oid, pem, unpack};

#[derive(Serialize, ToSchema)]
pub struct Report {
    pub items: Vec<Item>,
    /// Which item signed which, and which share a key. Items count from 1.
    pub relations: Vec<String>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Item {
    /// Such as `certificate` or `private key`.
    pub kind: &'static str,
    pub name: String,
    pub facts: Vec<Fact>,
    /// What is wrong with it.
    pub findings: Vec<String>,
    /// Only if they were asked for, since they repeat a private key.
    pub conversions: Vec<Conversion>,
    #[serde(skip)]
    key: Option<PublicKey>,
    #[serde(skip)]
    certificate: Option<Certificate>,
    /// A certificate, CRL or OCSP response, whose signer may be among the other items.
    #[serde(skip)]
    signed: Option<Vec<u8>>,
}

#[derive(Serialize, ToSchema)]
pub struct Conversion {
    pub form: &'static str,
    pub text: String,
}

/// Slow where there is a password: call it off the async runtime.
pub fn inspect(
    files: &[&[u8]],
    password: &SecretString,
    convert: bool,
    now: Timestamp,
) -> Result<Report> {
    let mut items = Vec::new();
    for file in files {
        items.extend(unpack::objects(file, password)?.iter().map(|der| item(der, now)));
    }
    if items.iter().all(|item| item.kind == UNKNOWN) {
        return Err(invalid("this is no PKI file that we know, or it is cut short or damaged"));
    }
    if !convert {
        items.iter_mut().for_each(|item| item.conversions.clear());
    }
    Ok(Report { relations: relations(&items), items })
}

const UNKNOWN: &str = "unknown object";

/// A damaged object is a finding, and does not hide the others.
fn item(der: &[u8], now: Timestamp) -> Item {
    let (kind, decoded) = match input::identify(der) {
        Some(Kind::Certificate) => ("certificate", certificates::certificate(der, now)),
        Some(Kind::Csr) => ("CSR", certificates::csr(der)),
        Some(Kind::Crl) => ("CRL", status::crl(der, now)),
        Some(Kind::PublicKey) => ("public key", keys::public(der)),
        Some(Kind::PrivateKey) => ("private key", keys::private(der)),
        Some(Kind::OcspRequest) => ("OCSP request", status::ocsp_request(der)),
        Some(Kind::OcspResponse) => ("OCSP response", status::ocsp_response(der, now)),
        Some(Kind::Pkcs7) => ("PKCS#7 message", message(der)),
        _ => match keys::bare_rsa(der) {
            Some(spki) => ("public key", keys::public(&spki)),
            None => (UNKNOWN, Err(invalid("it is no PKI object that we know, or it is damaged"))),
        },
    };
    let failed =
        |error: super::Error| Item { findings: vec![error.to_string()], ..Item::default() };
    Item { kind, ..decoded.unwrap_or_else(failed) }
}

/// One without certificates; the others have been unpacked.
fn message(der: &[u8]) -> Result<Item> {
    let kind = Reader::new(der).sequence("message")?.oid("content type")?;
    Ok(Item { facts: vec![Fact::new("Content type", oid::name(&kind))], ..Item::default() })
}

fn relations(items: &[Item]) -> Vec<String> {
    let mut relations = Vec::new();
    let all = || items.iter().zip(1..);
    for (item, number) in all() {
        let signs = |other: &Item| match (&item.certificate, &other.certificate, &item.signed) {
            (Some(own), Some(issuer), _) => own.is_issued_by(issuer),
            (None, Some(issuer), Some(der)) => {
                Signed::parse(der, "item").and_then(|it| it.verify(&issuer.key)).is_ok()
            }
            _ => false,
        };
        let shares_key = |other: &Item| {
            other.key.as_ref().zip(item.key.as_ref()).is_some_and(|(a, b)| a.same_key(b))
        };
        let subject = format!("The {} ({number})", item.kind);
        match all().find(|(other, _)| signs(other)) {
            Some((_, signer)) if signer == number => {
                relations.push(format!("{subject} is signed by its own key."));
            }
            Some((_, signer)) => {
                relations.push(format!("{subject} is signed by the certificate ({signer})."));
            }
            None => {}
        }
        if item.kind == "certificate" || item.key.is_none() {
            continue;
        }
        let others = || all().filter(|(other, at)| *at != number && other.key.is_some());
        match others().find(|(other, _)| shares_key(other)) {
            Some((other, at)) if other.kind == "certificate" || at > number => {
                relations.push(format!("{subject} matches the {} ({at}).", other.kind));
            }
            None if others().next().is_some() => {
                relations.push(format!("{subject} matches no other key here."));
            }
            _ => {}
        }
    }
    relations
}

fn as_pem(form: &'static str, label: &str, der: &[u8]) -> Conversion {
    Conversion { form, text: pem::encode(label, der) }
}

fn algorithm(identifier: Element<'_>) -> Result<String> {
    Ok(oid::name(&identifier.reader().oid("algorithm")?))
}

/// For a terminal, which text from a certificate must not be able to control.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tame = |text: &str| text.replace(super::text::is_deceptive, "\u{fffd}");
        for (item, number) in self.items.iter().zip(1..) {
            writeln!(f, "({number}) {} {}", item.kind, tame(&item.name))?;
            for fact in &item.facts {
                let mut label = fact.label.clone() + if fact.critical { " (critical)" } else { "" };
                for line in &fact.lines {
                    writeln!(f, "    {:<30} {}", std::mem::take(&mut label), tame(line))?;
                }
            }
            item.findings.iter().try_for_each(|it| writeln!(f, "    Finding: {}", tame(it)))?;
            for Conversion { form, text } in &item.conversions {
                write!(f, "\n{form}:\n{text}")?;
            }
            writeln!(f)?;
        }
        self.relations.iter().try_for_each(|relation| writeln!(f, "{relation}"))
    }
}
