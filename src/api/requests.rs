use axum::http::Method;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::certificates::{CertificateDetail, Preview, detail};
use super::endpoint::ok;
use super::{Call, Endpoint};
use crate::model::*;
use crate::service::{Outcome, Result};
use crate::transport::{IntoResponse, Response, StatusCode};

pub fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::new(Method::GET, "/api/v1/requests", "List requests", list)
            .query::<Filter>()
            .lists::<Request>(),
        Endpoint::new(Method::GET, "/api/v1/requests/{id}", "Get a request", show)
            .answers::<RequestDetail>(StatusCode::OK),
        Endpoint::new(
            Method::POST,
            "/api/v1/requests/{id}/approve",
            "Approve; the last approval needed issues",
            approve,
        )
        .answers::<CertificateDetail>(StatusCode::OK)
        .answers::<Request>(StatusCode::ACCEPTED),
        Endpoint::new(Method::POST, "/api/v1/requests/{id}/reject", "Reject", reject)
            .body::<RejectBody>()
            .answers::<Request>(StatusCode::OK),
    ]
}

#[derive(Deserialize, IntoParams)]
struct Filter {
    #[param(inline)]
    status: Option<RequestStatus>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RejectBody {
    /// Passed on to the requester.
    #[serde(default)]
    reason: String,
}

#[derive(Serialize, ToSchema)]
struct Request {
    id: RequestId,
    name: String,
    status: RequestStatus,
    policy: String,
    channel: Channel,
    requester: String,
    created_at: Timestamp,
    expires_at: Timestamp,
    /// Where the policy needs several approvers: those so far.
    approved_by: Vec<String>,
    /// Once approved.
    certificate_id: Option<CertificateId>,
    /// Once rejected.
    reason: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct RequestDetail {
    #[serde(flatten)]
    request: Request,
    /// Null if it holds a challenge password.
    csr: Option<String>,
    /// While it is pending and the policy still allows it: what approving would issue.
    preview: Option<Preview>,
}

impl From<RequestRecord> for Request {
    fn from(record: RequestRecord) -> Self {
        Self {
            id: record.id,
            name: record.name,
            status: record.status,
            policy: record.policy,
            channel: record.channel,
            requester: record.requester,
            created_at: record.created_at,
            expires_at: record.expires_at,
            certificate_id: record.certificate_id,
            reason: record.reason,
            approved_by: record.approved_by,
        }
    }
}

async fn list(call: Call) -> Result<Response> {
    let status = call.query::<Filter>()?.status;
    ok(call.service.requests(&call.actor, status, &call.query()?).await?.map(Request::from))
}

async fn show(call: Call) -> Result<Response> {
    let detail = call.service.request_detail(&call.actor, call.id(RequestId)?).await?;
    ok(RequestDetail {
        request: detail.record.into(),
        csr: detail.csr_pem,
        preview: detail.preview.and_then(Result::ok).map(Preview::from),
    })
}

async fn approve(call: Call) -> Result<Response> {
    match call.service.approve(&call.actor, call.id(RequestId)?).await? {
        Outcome::Issued(issued) => ok(detail(&call, &issued)),
        Outcome::Pending(id) => {
            let request = Request::from(call.service.request(&call.actor, id).await?);
            Ok((StatusCode::ACCEPTED, axum::Json(request)).into_response())
        }
    }
}

async fn reject(call: Call) -> Result<Response> {
    let reason = call.json::<RejectBody>()?.reason;
    ok(Request::from(call.service.reject(&call.actor, call.id(RequestId)?, &reason).await?))
}
