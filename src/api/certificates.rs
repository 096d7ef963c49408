use axum::Json;
use axum::http::Method;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::endpoint::{created, ok};
use super::{Call, Endpoint};
use crate::model::*;
use crate::pki::certificate::to_pem;
use crate::pki::crl::Reason;
use crate::pki::csr::Csr;
use crate::pki::describe::{self, Fact};
use crate::service::{Error, Issued, Order, Outcome, Result};
use crate::transport::{IntoResponse, Response, StatusCode};

pub fn endpoints() -> Vec<Endpoint> {
    const ALL: &str = "/api/v1/certificates";
    vec![
        Endpoint::new(Method::POST, ALL, "Issue a certificate, or ask for approval", issue)
            .query::<Terms>()
            .body::<IssueBody>()
            .file_body("application/pkcs10")
            .answers::<CertificateDetail>(StatusCode::CREATED)
            .answers::<Held>(StatusCode::ACCEPTED),
        Endpoint::new(
            Method::POST,
            "/api/v1/certificates/preview",
            "See what would be issued",
            preview,
        )
        .query::<Terms>()
        .body::<IssueBody>()
        .file_body("application/pkcs10")
        .answers::<Preview>(StatusCode::OK),
        Endpoint::new(Method::GET, ALL, "List certificates, newest first", list)
            .query::<CertificateFilter>()
            .lists::<Certificate>(),
        Endpoint::new(
            Method::GET,
            "/api/v1/certificates/{id}",
            "Get a certificate and its chain",
            show,
        )
        .answers::<CertificateDetail>(StatusCode::OK),
        Endpoint::new(
            Method::POST,
            "/api/v1/certificates/{id}/revoke",
            "Revoke, or put on hold",
            revoke,
        )
        .body::<RevokeBody>()
        .answers::<CertificateDetail>(StatusCode::OK),
        Endpoint::new(
            Method::POST,
            "/api/v1/certificates/{id}/release",
            "Release from hold",
            release,
        )
        .answers::<CertificateDetail>(StatusCode::OK),
    ]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct IssueBody {
    /// PEM or base64.
    csr: String,
    /// By default the tenant's EST policy.
    policy: Option<String>,
    /// At most the policy's, which is also the default.
    validity: Option<Period>,
}

/// For a CSR that is sent as a file.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Terms {
    policy: Option<String>,
    validity: Option<Period>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RevokeBody {
    /// As spelt in RFC 5280, such as `keyCompromise` or `certificateHold`.
    reason: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Certificate {
    id: CertificateId,
    serial: String,
    name: String,
    subject: String,
    status: CertificateStatus,
    not_before: Timestamp,
    not_after: Timestamp,
    issued_at: Timestamp,
    revoked_at: Option<Timestamp>,
    reason: Option<String>,
    key: String,
    authority: String,
    policy: Option<String>,
    channel: Channel,
    owner: Option<String>,
    /// The certificate that this one replaced.
    renews: Option<CertificateId>,
    pem: String,
}

#[derive(Serialize, ToSchema)]
pub struct CertificateDetail {
    #[serde(flatten)]
    certificate: Certificate,
    /// The subject alternative names, such as `DNS:example.com`.
    names: Vec<String>,
    /// SHA-256.
    fingerprint: String,
    /// The issuer, then each authority above it. The certificate itself is not included.
    chain_pem: String,
}

#[derive(Serialize, ToSchema)]
struct Held {
    request_id: RequestId,
}

#[derive(Serialize, ToSchema)]
pub struct Preview {
    subject: String,
    names: Vec<String>,
    not_before: Timestamp,
    not_after: Timestamp,
    authority: String,
    policy: String,
    extensions: Vec<Fact>,
    needs_approval: bool,
    /// How the certificate would differ from the CSR.
    notes: Vec<String>,
}

impl Certificate {
    fn new(record: CertificateRecord, now: Timestamp) -> Self {
        Self {
            status: record.status(now),
            id: record.id,
            serial: record.serial.to_string(),
            name: record.name,
            subject: record.subject,
            not_before: record.not_before,
            not_after: record.not_after,
            issued_at: record.issued_at,
            revoked_at: record.revocation.map(|it| it.at),
            reason: record.revocation.map(|it| it.reason.to_string()),
            key: record.key_kind,
            authority: record.authority,
            policy: record.policy,
            channel: record.channel,
            owner: record.owner,
            renews: record.renews,
            pem: to_pem(&record.der),
        }
    }
}

impl From<crate::service::Preview> for Preview {
    fn from(preview: crate::service::Preview) -> Self {
        Self {
            subject: preview.content.subject.to_string(),
            names: preview.names.iter().map(ToString::to_string).collect(),
            not_before: preview.content.not_before,
            not_after: preview.content.not_after,
            authority: preview.authority,
            policy: preview.policy,
            extensions: describe::extensions(&preview.content.extensions),
            needs_approval: preview.needs_approval,
            notes: preview.notes,
        }
    }
}

pub fn detail(call: &Call, issued: &Issued) -> CertificateDetail {
    let names = issued.certificate().extensions.alt_names().unwrap_or_default();
    CertificateDetail {
        certificate: Certificate::new(issued.record().clone(), call.service.now()),
        names: names.iter().map(ToString::to_string).collect(),
        fingerprint: issued.certificate().fingerprint(),
        chain_pem: issued.authority().chain_pem(),
    }
}

/// `curl -d` labels everything a form, so the body decides unless the type is plainly JSON.
fn order(call: &Call) -> Result<Order> {
    let Terms { policy, validity } = call.query()?;
    if call.media_type() != "application/json" && !call.body.trim_ascii_start().starts_with(b"{") {
        return Ok(Order::new(Csr::read(&call.body)?).under(policy, validity));
    }
    let body: IssueBody = call.json()?;
    let csr = Csr::read(body.csr.as_bytes())?;
    Ok(Order::new(csr).under(body.policy.or(policy), body.validity.or(validity)))
}

async fn issue(call: Call) -> Result<Response> {
    match call.service.issue(&call.actor, order(&call)?).await? {
        Outcome::Issued(issued) => created(detail(&call, &issued)),
        Outcome::Pending(request_id) => {
            Ok((StatusCode::ACCEPTED, Json(Held { request_id })).into_response())
        }
    }
}

async fn preview(call: Call) -> Result<Response> {
    ok(Preview::from(call.service.preview(&call.actor, &order(&call)?).await?))
}

async fn list(call: Call) -> Result<Response> {
    let page = call.service.certificates(&call.actor, &call.query()?, &call.query()?).await?;
    ok(page.map(|record| Certificate::new(record, call.service.now())))
}

async fn show(call: Call) -> Result<Response> {
    ok(detail(&call, &call.service.certificate(&call.actor, call.id(CertificateId)?).await?))
}

async fn revoke(call: Call) -> Result<Response> {
    let reason = call.json::<RevokeBody>()?.reason.map(|reason| reason.parse()).transpose();
    let reason =
        reason.map_err(|error| Error::field("reason", error))?.unwrap_or(Reason::Unspecified);
    ok(detail(&call, &call.service.revoke(&call.actor, call.id(CertificateId)?, reason).await?))
}

async fn release(call: Call) -> Result<Response> {
    ok(detail(&call, &call.service.release(&call.actor, call.id(CertificateId)?).await?))
}
