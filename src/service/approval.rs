//! The queue of requests that wait for a person.

use super::{Actor, Error, Issued, Preview, Result, Service, names};
use crate::model::{Page, Paging, RequestId, RequestRecord, RequestStatus};

/// A request, and what it asks for.
pub struct RequestDetail {
    pub record: RequestRecord,
    /// Withheld if it holds a challenge password, which may still be good.
    pub csr_pem: Option<String>,
    /// While it is pending: what approving would issue, or why that is no longer possible.
    pub preview: Option<Result<Preview>>,
}

impl Service {
    pub async fn requests(
        &self,
        actor: &Actor,
        status: Option<RequestStatus>,
        paging: &Paging,
    ) -> Result<Page<RequestRecord>> {
        Ok(self.store.read().requests(actor.reads()?, status, paging, self.now()).await?)
    }

    pub async fn request(&self, actor: &Actor, id: RequestId) -> Result<RequestRecord> {
        self.store
            .read()
            .request(actor.reads()?, id, self.now())
            .await?
            .ok_or(Error::NotFound("request"))
    }

    pub async fn request_detail(&self, actor: &Actor, id: RequestId) -> Result<RequestDetail> {
        let record = self.request(actor, id).await?;
        let csr = self.held_csr(&record)?;
        let preview = match record.status {
            RequestStatus::Pending => Some(self.preview_held(actor, &record).await),
            _ => None,
        };
        Ok(RequestDetail {
            csr_pem: csr.challenge_password().is_none().then(|| csr.to_pem()),
            record,
            preview,
        })
    }

    /// Issues under the policy as it is now, not as it was when the request arrived.
    pub async fn approve(&self, actor: &Actor, id: RequestId) -> Result<Issued> {
        let request = self.pending_request(actor, id).await?;
        self.issue_approved(actor, &request).await
    }

    pub async fn reject(
        &self,
        actor: &Actor,
        id: RequestId,
        reason: &str,
    ) -> Result<RequestRecord> {
        let request = self.pending_request(actor, id).await?;
        let reason = names::remark("reason", reason)?;
        let kept_until = self.now() + self.settings.approval.validity;
        let mut transaction = self.store.write().await?;
        if !transaction.decide_request(id, Err(&reason), kept_until).await? {
            return Err(already_decided());
        }
        let event = self
            .event(actor, "request", "rejected", &request.name)
            .with("id", id)
            .with("reason", reason);
        transaction.commit(event.concerning(request.tenant_id, request.owner_id)).await?;
        self.request(actor, id).await
    }

    async fn pending_request(&self, actor: &Actor, id: RequestId) -> Result<RequestRecord> {
        actor.manages()?;
        match self.request(actor, id).await? {
            request if request.status == RequestStatus::Pending => Ok(request),
            request => {
                Err(Error::Conflict(format!("the request is {}, not pending", request.status)))
            }
        }
    }
}

pub(super) fn already_decided() -> Error {
    Error::Conflict("someone else has just decided this request".into())
}
