//! The authorities, held in memory with their keys unsealed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::RwLock;

use super::setup::Parent;
use super::{Actor, Error, Result, Service};
use crate::model::{AuthorityId, AuthorityRecord, CrlState, Policy, TenantId};
use crate::pki::certificate::Certificate;
use crate::pki::ocsp::IssuerHashes;
use crate::signer::Signer;

pub struct Authority {
    pub id: AuthorityId,
    pub tenant_id: TenantId,
    pub name: String,
    pub parent: Option<Arc<Authority>>,
    /// Its own certificate, then each one above it, the root last.
    pub chain: Vec<Certificate>,
    signer: Option<Signer>,
    pub(super) generation: i64,
    /// Held while its CRL is rebuilt, so that simultaneous reasons to rebuild lead to one.
    pub(super) crl_lock: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(super) struct Registry(RwLock<Loaded>);

#[derive(Default)]
struct Loaded {
    /// Parents before their children.
    all: Vec<Arc<Authority>>,
    by_hashes: HashMap<IssuerHashes, Arc<Authority>>,
}

impl Authority {
    pub fn certificate(&self) -> &Certificate {
        &self.chain[0]
    }

    pub fn chain_pem(&self) -> String {
        self.chain.iter().map(Certificate::to_pem).collect()
    }

    pub fn root(&self) -> &Certificate {
        &self.chain[self.chain.len() - 1]
    }

    /// Itself, then each authority above it.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |it| it.parent.as_deref())
    }

    pub fn has_key(&self) -> bool {
        self.signer.is_some()
    }

    pub(super) fn as_parent(&self) -> Result<Parent<'_>> {
        Ok(Parent { name: &self.name, certificate: self.certificate(), signer: self.signer()? })
    }

    pub(super) fn signer(&self) -> Result<&Signer> {
        let absent =
            || Error::Conflict(format!("the key of authority {} is not on this server", self.name));
        self.signer.as_ref().ok_or_else(absent)
    }
}

impl Registry {
    pub fn all(&self) -> Vec<Arc<Authority>> {
        self.0.read().all.clone()
    }

    pub fn by_hashes(&self, hashes: &IssuerHashes) -> Option<Arc<Authority>> {
        self.0.read().by_hashes.get(hashes).cloned()
    }

    fn find(&self, wanted: impl Fn(&Authority) -> bool) -> Option<Arc<Authority>> {
        self.0.read().all.iter().find(|authority| wanted(authority)).cloned()
    }
}

impl Service {
    /// An authority's certificate and CRL are public, so this needs no actor.
    pub fn public_authority(&self, name: &str) -> Result<Arc<Authority>> {
        self.authorities.find(|it| it.name == name).ok_or(Error::NotFound("authority"))
    }

    /// The authority that `[CA] mode` selects.
    pub fn usual_authority(&self) -> Result<Arc<Authority>> {
        self.public_authority(self.settings.ca.mode.authority())
    }

    pub async fn authority_of(&self, policy: &Policy) -> Result<Arc<Authority>> {
        self.authority(policy.authority_id).await
    }

    /// The actor's authorities, parents first, each with the state of its CRL.
    pub async fn authorities(&self, actor: &Actor) -> Result<Vec<(Arc<Authority>, CrlState)>> {
        let scope = actor.reads()?;
        let states = self.store.read().crl_states(None).await?;
        let own =
            self.authorities.all().into_iter().filter(|it| scope.includes_tenant(it.tenant_id));
        let with_state = |authority: Arc<Authority>| {
            let state = *states.iter().find(|state| state.authority_id == authority.id)?;
            Some((authority, state))
        };
        Ok(own.filter_map(with_state).collect())
    }

    /// The actor's authorities and those above them, parents first.
    pub fn visible_authorities(&self, actor: &Actor) -> Result<Vec<Arc<Authority>>> {
        let (scope, mut all) = (actor.reads()?, self.authorities.all());
        let own = all.iter().filter(|it| scope.includes_tenant(it.tenant_id));
        let wanted: HashSet<_> = own.flat_map(|it| it.lineage()).map(|it| it.id).collect();
        all.retain(|it| wanted.contains(&it.id));
        Ok(all)
    }

    pub fn visible_authority(&self, actor: &Actor, name: &str) -> Result<Arc<Authority>> {
        let found = self.visible_authorities(actor)?.into_iter().find(|it| it.name == name);
        found.ok_or(Error::NotFound("authority"))
    }

    /// Another node may have created it a moment ago, so a miss looks in the database.
    pub(super) async fn authority(&self, id: AuthorityId) -> Result<Arc<Authority>> {
        if let Some(authority) = self.authorities.find(|it| it.id == id) {
            return Ok(authority);
        }
        self.load_authorities().await?;
        self.authorities.find(|it| it.id == id).ok_or(Error::NotFound("authority"))
    }

    pub(super) async fn load_authorities(&self) -> Result<()> {
        let records = self.store.read().authorities().await?;
        let mut loaded = self.authorities.0.write();
        for (id, record) in records {
            let place = loaded.all.iter().position(|known| known.id == id);
            if place.is_some_and(|place| loaded.all[place].generation >= record.generation) {
                continue;
            }
            let parent = loaded.all.iter().find(|it| Some(it.id) == record.parent_id).cloned();
            let authority = Arc::new(self.assemble(id, record, parent).map_err(Error::internal)?);
            for hashes in IssuerHashes::all(authority.certificate())? {
                loaded.by_hashes.insert(hashes, authority.clone());
            }
            match place {
                Some(place) => loaded.all[place] = authority,
                None => loaded.all.push(authority),
            }
        }
        Ok(())
    }

    fn assemble(
        &self,
        id: AuthorityId,
        record: AuthorityRecord,
        parent: Option<Arc<Authority>>,
    ) -> crate::pki::Result<Authority> {
        let AuthorityRecord {
            tenant_id, name, certificate, sealed_key, digest, generation, ..
        } = record;
        let signer =
            sealed_key.map(|sealed| Signer::unseal(&self.master_key, &name, &sealed, digest));
        let mut chain = vec![Certificate::from_der(certificate)?];
        chain.extend(parent.iter().flat_map(|parent| parent.chain.clone()));
        let (signer, crl_lock) = (signer.transpose()?, Default::default());
        Ok(Authority { id, tenant_id, name, parent, chain, signer, generation, crl_lock })
    }
}
