use axum::http::Method;
use serde::Serialize;
use utoipa::ToSchema;

use super::endpoint::ok;
use super::{Call, Endpoint};
use crate::model::{CrlEntry, Page, Timestamp};
use crate::service::Result;
use crate::transport::Response;

pub fn endpoints() -> Vec<Endpoint> {
    let summary = "List authorities, parents first, on one page";
    vec![
        Endpoint::new(Method::GET, "/api/v1/authorities", summary, list).lists::<Authority>(),
        Endpoint::new(
            Method::GET,
            "/api/v1/authorities/{authority}/crl-entries",
            "List what its CRL holds",
            crl_entries,
        )
        .lists::<CrlEntry>(),
    ]
}

#[derive(Serialize, ToSchema)]
struct Authority {
    name: String,
    parent: Option<String>,
    subject: String,
    key: String,
    /// False for a root whose key is kept elsewhere.
    has_key: bool,
    not_before: Timestamp,
    not_after: Timestamp,
    fingerprint: String,
    pem: String,
    crl: Option<Crl>,
}

#[derive(Serialize, ToSchema)]
struct Crl {
    number: i64,
    this_update: Timestamp,
    next_update: Timestamp,
    entries: i64,
}

async fn list(call: Call) -> Result<Response> {
    let all = Page::whole(call.service.authorities(&call.actor).await?);
    ok(all.map(|(authority, crl)| {
        let certificate = authority.certificate();
        Authority {
            name: authority.name.clone(),
            parent: authority.parent.as_ref().map(|parent| parent.name.clone()),
            subject: certificate.subject.to_string(),
            key: certificate.key.kind().to_string(),
            has_key: authority.has_key(),
            not_before: certificate.not_before,
            not_after: certificate.not_after,
            fingerprint: certificate.fingerprint(),
            pem: certificate.to_pem(),
            crl: (crl.number > 0).then_some(Crl {
                number: crl.number,
                this_update: crl.this_update,
                next_update: crl.next_update,
                entries: crl.entries,
            }),
        }
    }))
}

async fn crl_entries(call: Call) -> Result<Response> {
    ok(call.service.crl_entries(&call.actor, call.parameter(), &call.query()?).await?)
}
