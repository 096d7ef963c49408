//! Finding what came of an order that was placed before.

use super::{Issued, Outcome};
use crate::model::{
    CertificateId, CertificateStatus, Receipt, ReceiptKeys, RequestRecord, RequestStatus, Scope,
};
use crate::service::{Error, Result, Service};

impl Service {
    pub(in crate::service) async fn earlier_outcome(
        &self,
        keys: &ReceiptKeys,
    ) -> Result<Option<Outcome>> {
        let receipt = self.store.read().receipt(keys, self.now()).await?;
        self.outcome_by_receipt(receipt).await
    }

    /// `None` if there is nothing left to collect.
    pub(in crate::service) async fn outcome_by_receipt(
        &self,
        receipt: Option<Receipt>,
    ) -> Result<Option<Outcome>> {
        match receipt {
            None => Ok(None),
            Some(Receipt::Issued(id)) => self.still_valid(id).await,
            Some(Receipt::Held(id)) => {
                match self.store.read().request(Scope::Server, id, self.now()).await? {
                    Some(request) if request.expires_at > Some(self.now()) => {
                        self.outcome_of(&request).await
                    }
                    _ => Ok(None),
                }
            }
        }
    }

    pub(super) async fn outcome_of(&self, request: &RequestRecord) -> Result<Option<Outcome>> {
        match (request.status, request.certificate_id) {
            (RequestStatus::Pending, _) => Ok(Some(Outcome::Pending(request.id))),
            (RequestStatus::Approved, Some(id)) => self.still_valid(id).await,
            (RequestStatus::Approved | RequestStatus::Expired | RequestStatus::Stored, _) => {
                Ok(None)
            }
            (RequestStatus::Rejected, _) => {
                let reason = request.reason.as_deref().filter(|reason| !reason.is_empty());
                let reason = reason.map(|reason| format!(": {reason}")).unwrap_or_default();
                Err(Error::forbidden(format!("request {} was rejected{reason}", request.id)))
            }
        }
    }

    async fn still_valid(&self, id: CertificateId) -> Result<Option<Outcome>> {
        let issued = Issued::load(self, Scope::Server, id).await?;
        let usable = issued.record().status(self.now()) == CertificateStatus::Valid;
        Ok(usable.then(|| Outcome::Issued(Box::new(issued))))
    }
}
