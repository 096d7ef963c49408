//! Keeping each authority's CRL current.

use std::sync::atomic::{AtomicI64, Ordering};

use tokio::sync::Notify;

use super::{Actor, Authority, Error, Result, Service, blocking};
use crate::model::{CrlEntry, CrlState, Page, Paging, Period};
use crate::pki::crl::{self, CrlContent};
use crate::pki::serial::Serial;
use crate::policy::plan::BACKDATE;
use crate::store::{NewCrl, files};

#[derive(Default)]
pub(super) struct Publisher {
    changed: Notify,
    /// The number of the CRL that this process last wrote to `crl_path`.
    exported: AtomicI64,
}

impl Publisher {
    pub fn wake(&self) {
        self.changed.notify_one();
    }
}

impl Service {
    /// The authority's CRL in DER. It is rebuilt first if it is behind, so whoever downloads it
    /// after a revocation finds that revocation in it.
    pub async fn crl(&self, authority: &Authority) -> Result<Vec<u8>> {
        if authority.has_key() {
            self.refresh_crl(authority).await?;
        }
        self.store.read().crl(authority.id).await?.ok_or(Error::NotFound("CRL"))
    }

    /// The entries of the published CRL, newest first, each named if the actor may see it.
    pub async fn crl_entries(
        &self,
        actor: &Actor,
        authority: &str,
        paging: &Paging,
    ) -> Result<Page<CrlEntry>> {
        let authority = self.visible_authority(actor, authority)?;
        let der = self.crl(&authority).await?;
        let mut entries = blocking(move || crl::Crl::parse(&der)).await??.entries;
        entries.sort_by_key(|(_, revocation)| std::cmp::Reverse(revocation.at));
        let start = paging.cursor.as_deref().map_or(Ok(0), str::parse::<usize>);
        let start = start.map_err(|_| crate::store::Error::BadCursor)?.min(entries.len());
        let end = entries.len().min(start + paging.size());
        let serials: Vec<_> =
            entries[start..end].iter().map(|(serial, _)| serial.clone()).collect();
        let known = self.store.read().names_of(actor.reads()?, authority.id, &serials).await?;
        let entry = |(serial, revocation): &(Serial, crl::Revocation)| {
            let known = known.iter().find(|(found, ..)| found == serial);
            CrlEntry {
                serial: serial.to_string(),
                revoked_at: revocation.at,
                reason: revocation.reason.to_string(),
                certificate_id: known.map(|(_, id, _)| *id),
                name: known.map(|(.., name)| name.clone()),
            }
        };
        let next_cursor = (end < entries.len()).then(|| end.to_string());
        Ok(Page { items: entries[start..end].iter().map(entry).collect(), next_cursor })
    }

    /// Completes after a revocation on this node.
    pub async fn revocation_happened(&self) {
        self.crls.changed.notified().await;
    }

    /// Rebuilds every CRL that is behind or half way to lapsing. Safe to run on several nodes.
    pub async fn refresh_crls(&self) -> Result<()> {
        let mut outcome = Ok(());
        for state in self.store.read().crl_states(None).await? {
            // One authority's trouble must not let another's CRL lapse.
            let authority = self.authority(state.authority_id).await?;
            if authority.generation != state.generation {
                self.load_authorities().await?;
            }
            if authority.has_key() && self.is_due(state) {
                outcome = outcome.and(self.refresh_crl(&authority).await);
            }
        }
        outcome.and(self.export_crl().await)
    }

    fn is_due(&self, state: CrlState) -> bool {
        let lifetime =
            (state.next_update - state.this_update).min(self.settings.status.crl_validity);
        state.revision != state.published_revision
            || self.now() >= state.this_update + BACKDATE + Period(lifetime.0 / 2)
    }

    async fn crl_state(&self, authority: &Authority) -> Result<CrlState> {
        let states = self.store.read().crl_states(Some(authority.id)).await?;
        states.into_iter().next().ok_or(Error::NotFound("CRL"))
    }

    async fn refresh_crl(&self, authority: &Authority) -> Result<()> {
        let _rebuilding = authority.crl_lock.lock().await;
        loop {
            let state = self.crl_state(authority).await?;
            if !self.is_due(state) || self.publish_crl(authority, state).await? {
                return Ok(());
            }
        }
    }

    /// The entries are read after the revision, so the list holds at least what that stands for.
    async fn publish_crl(&self, authority: &Authority, previous: CrlState) -> Result<bool> {
        let (signer, now) = (authority.signer()?, self.now());
        let entries = self.store.read().revocations(authority.id, previous.this_update).await?;
        let (this_update, next_update) = (now - BACKDATE, now + self.settings.status.crl_validity);
        let (issuer, algorithm) = (authority.certificate().clone(), signer.algorithm());
        let (number, count) = (previous.number + 1, entries.len() as i64);
        let content = blocking(move || {
            let (issuer, entries) = (&issuer, &entries[..]);
            CrlContent { issuer, algorithm, number, this_update, next_update, entries }.to_der()
        });
        let der = signer.sign(content.await?).await.map_err(Error::internal)?;

        let mut transaction = self.store.write().await?;
        let new = NewCrl { previous, this_update, next_update, entries: count, der: &der };
        if !transaction.replace_crl(new).await? {
            return Ok(false);
        }
        let event = self
            .event(&Actor::system(), "crl", "published", &authority.name)
            .concerning(authority.tenant_id, None)
            .with("number", number)
            .with("entries", count);
        transaction.commit(event).await?;
        Ok(true)
    }

    /// Keeps a PEM copy on disk, for servers that read their CRL from a file.
    async fn export_crl(&self) -> Result<()> {
        let authority = self.usual_authority()?;
        let number = self.crl_state(&authority).await?.number;
        if self.crls.exported.load(Ordering::Relaxed) != number
            && let Some(der) = self.store.read().crl(authority.id).await?
        {
            let path = self.settings.paths.crl.clone();
            blocking(move || files::publish(&path, crl::to_pem(&der).as_bytes())).await??;
            self.crls.exported.store(number, Ordering::Relaxed);
        }
        Ok(())
    }
}
