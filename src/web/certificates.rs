//! The list of certificates, and what can be done with one.

use askama::Template;

use super::Console;
use crate::model::{CertificateId, CertificateRecord, Page};
use crate::pki::crl::Reason;
use crate::pki::describe::{self, Fact};
use crate::service::{Error, Issued, Result};
use crate::transport::{Response, reply};

/// The reasons that make sense for an end-entity certificate.
const REASONS: [Reason; 7] = [
    Reason::Superseded,
    Reason::CessationOfOperation,
    Reason::AffiliationChanged,
    Reason::PrivilegeWithdrawn,
    Reason::KeyCompromise,
    Reason::CertificateHold,
    Reason::Unspecified,
];

#[derive(Template)]
#[template(path = "console/certificates.html")]
struct ListPage<'a> {
    console: &'a Console,
    page: Page<CertificateRecord>,
}

#[derive(Template)]
#[template(path = "console/certificate.html")]
struct DetailPage<'a> {
    console: &'a Console,
    issued: &'a Issued,
    extensions: Vec<Fact>,
}

#[derive(Template)]
#[template(path = "console/revoke.html")]
struct RevokePage<'a> {
    console: &'a Console,
    record: &'a CertificateRecord,
}

pub async fn list(console: Console) -> Result<Response> {
    let page =
        console.service.certificates(&console.actor, &console.query()?, &console.query()?).await?;
    console.show(&ListPage { console: &console, page })
}

pub async fn show(console: Console) -> Result<Response> {
    let issued = find(&console).await?;
    let extensions = describe::extensions(&issued.certificate().extensions);
    console.show(&DetailPage { console: &console, issued: &issued, extensions })
}

pub async fn download(console: Console) -> Result<Response> {
    let issued = find(&console).await?;
    let (name, certificate) = (&issued.record().name, issued.certificate());
    Ok(match console.form.value("format") {
        "" | "pem" => reply::download(name, "pem", reply::PEM, certificate.to_pem()),
        "der" => reply::download(name, "crt", "application/pkix-cert", certificate.der.clone()),
        "chain" => reply::download(
            name,
            "chain.pem",
            reply::PEM,
            certificate.to_pem() + &issued.authority().chain_pem(),
        ),
        _ => return Err(Error::invalid("the format must be pem, der or chain")),
    })
}

pub async fn confirm_revoke(console: Console) -> Result<Response> {
    console.show(&RevokePage { console: &console, record: find(&console).await?.record() })
}

pub async fn revoke(console: Console) -> Result<Response> {
    let id = console.id(CertificateId)?;
    let reason = console.form.optional("reason")?.unwrap_or(Reason::Unspecified);
    match console.service.revoke(&console.actor, id, reason).await {
        Ok(_) if reason == Reason::CertificateHold => {
            console.done(&format!("/view/{id}"), "The certificate is on hold.")
        }
        Ok(_) => console.done(&format!("/view/{id}"), "The certificate is revoked."),
        Err(error) => confirm_revoke(console.refused(error)?).await,
    }
}

pub async fn release(console: Console) -> Result<Response> {
    let id = console.id(CertificateId)?;
    console.service.release(&console.actor, id).await?;
    console.done(&format!("/view/{id}"), "The hold is released.")
}

async fn find(console: &Console) -> Result<Issued> {
    console.service.certificate(&console.actor, console.id(CertificateId)?).await
}
