//! The side road after the lint: a request that must wait for a person.
//!
//! Only what could be issued is held, so approvers never see a request that the policy refuses.

use super::{Issued, Linted, Order, Outcome};
use crate::model::{CertificateStatus, Period, RequestRecord, RequestStatus, Scope, display_name};
use crate::pki::der;
use crate::pki::digest::sha256;
use crate::pki::extension::Extension;
use crate::service::{Error, Result, Service};
use crate::store::NewRequest;

pub async fn hold(service: &Service, linted: Linted, order: &Order) -> Result<Outcome> {
    let (planned, now) = (linted.planned(), service.now());
    let (authorized, content) = (planned.authorized(), planned.content());
    let policy_id = authorized.terms().policy_id.ok_or(Error::NotFound("policy"))?;
    // Clients sign a fresh CSR each time that they ask, so its bytes cannot identify a request.
    let identity = sha256(&der::sequence(&[
        &der::integer(policy_id.0),
        &der::octet_string(authorized.actor().name().as_bytes()),
        &der::integer(authorized.owner_id().map_or(0, |owner| owner.0)),
        &der::integer(order.validity.map_or(0, |validity| validity.0)),
        content.key.spki(),
        &content.subject.to_der(),
        &Extension::alt_names(planned.names()).value,
    ]));
    if let Some(earlier) = service.store.read().request_like(&identity, now).await?
        && let Some(outcome) = outcome_of(service, &earlier).await?
    {
        return Ok(outcome);
    }

    let mut transaction = service.store.write().await?;
    let meanwhile = transaction.request_like(&identity, now).await?;
    if let Some(twin) = meanwhile.filter(|twin| twin.status == RequestStatus::Pending) {
        // The twin may be in this very batch, so wait until it is durable.
        transaction.commit_unrecorded().await?;
        return Ok(Outcome::Pending(twin.id));
    }
    let limits = &service.settings.approval;
    if transaction.count_pending(policy_id, now).await? >= limits.max_pending {
        let problem = "too many requests already wait for approval under this policy";
        return Err(Error::Busy { problem, retry_after: Period::minutes(10) });
    }
    authorized.spend(&mut transaction, now).await?;
    let name = display_name(&content.subject, planned.names());
    let new = NewRequest {
        tenant_id: authorized.terms().tenant_id,
        owner_id: authorized.owner_id(),
        policy_id,
        channel: authorized.channel(),
        requester: authorized.actor().name(),
        name: &name,
        identity: &identity,
        csr: order.csr.der(),
        validity: order.validity,
        created_at: now,
        expires_at: now + limits.validity,
    };
    let id = transaction.insert_request(new).await?;
    let event = service.event(authorized.actor(), "request", "held", &name).with("id", id);
    transaction
        .commit(authorized.file(event).with("policy", &authorized.terms().settings.name))
        .await?;
    Ok(Outcome::Pending(id))
}

/// What to tell someone who asks again. `None` if there is nothing left to collect.
pub async fn outcome_of(service: &Service, request: &RequestRecord) -> Result<Option<Outcome>> {
    match (request.status, request.certificate_id) {
        (RequestStatus::Pending, _) => Ok(Some(Outcome::Pending(request.id))),
        (RequestStatus::Rejected, _) => {
            let reason = request.reason.as_deref().filter(|reason| !reason.is_empty());
            let reason = reason.map(|reason| format!(": {reason}")).unwrap_or_default();
            Err(Error::forbidden(format!("request {} was rejected{reason}", request.id)))
        }
        (RequestStatus::Approved, Some(id)) => {
            let issued = Issued::load(service, Scope::Server, id).await?;
            let usable = issued.record().status(service.now()) == CertificateStatus::Valid;
            Ok(usable.then(|| Outcome::Issued(Box::new(issued))))
        }
        (RequestStatus::Approved | RequestStatus::Expired, _) => Ok(None),
    }
}
