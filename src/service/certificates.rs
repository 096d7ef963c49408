//! Finding issued certificates, and noting things about them.

use serde::Deserialize;
use utoipa::ToSchema;

use super::{Actor, Error, Issued, Result, Service, names};
use crate::model::*;
use crate::pki::serial::Serial;

/// Whatever is left out stays as it is.
#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Annotation {
    pub note: Option<String>,
    /// Leaves it out of lists and warnings. Its status does not change, and a search still finds it.
    pub hidden: Option<bool>,
}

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

    pub async fn annotate(
        &self,
        actor: &Actor,
        id: CertificateId,
        change: Annotation,
    ) -> Result<Issued> {
        let scope = actor.writes()?;
        let mut transaction = self.store.write().await?;
        let old =
            transaction.certificate(scope, id).await?.ok_or(Error::NotFound("certificate"))?;
        let note = names::remark("note", change.note.as_deref().unwrap_or(&old.note))?;
        let hidden = change.hidden.unwrap_or(old.hidden);
        if hidden
            && !old.hidden
            && old.status(self.now()) == CertificateStatus::Valid
            && !actor.can_manage()
        {
            return Err(Error::forbidden("only a manager can hide a certificate that is valid"));
        }
        transaction.annotate(id, &note, hidden).await?;
        let event = |action| self.certificate_event(actor, action, &old);
        let noted = (note != old.note).then(|| event("noted").with("note", &note));
        let moved =
            (hidden != old.hidden).then(|| event(if hidden { "hidden" } else { "unhidden" }));
        transaction.commit_all(noted.into_iter().chain(moved).collect()).await?;
        Issued::load(self, scope, id).await
    }

    pub(super) fn certificate_event(
        &self,
        actor: &Actor,
        action: &str,
        record: &CertificateRecord,
    ) -> Event {
        self.event(actor, "certificate", action, &record.serial.to_string())
            .concerning(record.tenant_id, record.owner_id)
            .with("id", record.id)
            .with("name", &record.name)
    }

    /// Public, like OCSP: it tells nothing to someone who does not already have the serial.
    pub async fn status(&self, serial: &Serial) -> Result<CertificateStatus> {
        let standing = self.store.read().standing(None, serial).await?;
        Ok(standing.ok_or(Error::NotFound("certificate"))?.status(self.now()))
    }
}
