//! Revoking certificates, putting them on hold, and releasing them.

use super::{Actor, Error, Issued, Result, Service};
use crate::model::{CertificateId, CertificateRecord, Scope};
use crate::pki::crl::{Reason, Revocation};

impl Service {
    /// A hold can become a final revocation, and any reason can become `keyCompromise`.
    /// Repeating a revocation changes nothing, so a retry is safe.
    pub async fn revoke(&self, actor: &Actor, id: CertificateId, reason: Reason) -> Result<Issued> {
        // CRLs and OCSP answers are backdated, and must not predate a revocation that they report.
        let now = self.now() - crate::policy::plan::BACKDATE;
        self.change_revocation(actor, actor.writes_under_policies()?, id, |record| {
            let at = match record.revocation {
                None => now,
                Some(old) if old.reason == reason || old.reason == Reason::CertificateHold => {
                    old.at
                }
                Some(old) if reason == Reason::KeyCompromise => old.at,
                Some(old) => {
                    let problem = format!("the certificate is already revoked, for {}", old.reason);
                    return Err(Error::Conflict(problem));
                }
            };
            Ok(Some(Revocation { at, reason }))
        })
        .await
    }

    /// Not for the owner: a hold may have been placed against them.
    pub async fn release(&self, actor: &Actor, id: CertificateId) -> Result<Issued> {
        self.change_revocation(actor, actor.manages()?, id, |record| match record.revocation {
            Some(Revocation { reason: Reason::CertificateHold, .. }) => Ok(None),
            Some(_) => {
                Err(Error::Conflict("the certificate is revoked for good, not on hold".into()))
            }
            None => Err(Error::Conflict("the certificate is not on hold".into())),
        })
        .await
    }

    async fn change_revocation(
        &self,
        actor: &Actor,
        scope: Scope,
        id: CertificateId,
        decide: impl FnOnce(&CertificateRecord) -> Result<Option<Revocation>>,
    ) -> Result<Issued> {
        let mut transaction = self.store.write().await?;
        let record = transaction
            .certificate(scope, id)
            .await?
            .filter(|it| actor.may_use(it.policy_id))
            .ok_or(Error::NotFound("certificate"))?;
        if record.policy_id.is_none() && scope != Scope::Server {
            return Err(Error::forbidden("only an admin can revoke the server's own certificates"));
        }
        if self.authorities.all().iter().any(|it| it.certificate().der == record.der) {
            return Err(Error::Conflict(
                "this is an authority's certificate; it cannot be revoked".into(),
            ));
        }
        let revocation = decide(&record)?;
        if revocation == record.revocation {
            transaction.commit_unrecorded().await?;
        } else {
            transaction.set_revocation(&record, revocation).await?;
            let action = if revocation.is_some() { "revoked" } else { "released" };
            let event = self
                .event(actor, "certificate", action, &record.serial.to_string())
                .concerning(record.tenant_id, record.owner_id)
                .with("id", id)
                .with("name", &record.name)
                .with("reason", revocation.map(|it| it.reason.to_string()));
            transaction.commit(event).await?;
            self.crls.wake();
        }
        Issued::load(self, scope, id).await
    }
}
