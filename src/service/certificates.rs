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
        Ok(self.store.read().certificates(actor.reads()?, filter, paging, self.now()).await?)
    }

    pub async fn certificate(&self, actor: &Actor, id: CertificateId) -> Result<Issued> {
        Issued::load(self, actor.reads()?, id).await
    }

    /// Public, like OCSP: it tells nothing to someone who does not already have the serial.
    pub async fn status(&self, serial: &Serial) -> Result<CertificateStatus> {
        let standing = self.store.read().standing(None, serial).await?;
        Ok(standing.ok_or(Error::NotFound("certificate"))?.status(self.now()))
    }
}
