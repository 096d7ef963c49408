//! Finding issued certificates.

use super::{Actor, Error, Issued, Result, Service};
use crate::model::*;
use crate::pki::serial::Serial;

impl Service {
    pub async fn certificates(
        &self,
        actor: &Actor,
        filter: &CertificateFilter,
        paging: &Paging,
    ) -> Result<Page<CertificateRecord>> {
        let filter =
            CertificateFilter { policy_ids: actor.limits.policies.clone(), ..filter.clone() };
        Ok(self
            .store
            .read()
            .certificates(actor.reads_under_policies()?, &filter, paging, self.now())
            .await?)
    }

    pub async fn certificate(&self, actor: &Actor, id: CertificateId) -> Result<Issued> {
        let issued = Issued::load(self, actor.reads_under_policies()?, id).await?;
        if actor.may_use(issued.record().policy_id) {
            Ok(issued)
        } else {
            Err(Error::NotFound("certificate"))
        }
    }

    /// Public, like OCSP: it tells nothing to someone who does not already have the serial.
    pub async fn status(&self, serial: &Serial) -> Result<CertificateStatus> {
        let standing = self.store.read().standing(None, serial).await?;
        Ok(standing.ok_or(Error::NotFound("certificate"))?.status(self.now()))
    }
}
