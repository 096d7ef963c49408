//! Preparing Vault, and moving keys into it. Both are for the shell alone.

use secrecy::SecretString;

use crate::config::{self, Engine, Hierarchy, Settings};
use crate::model::{Custody, Period};
use crate::pki::crl::CrlContent;
use crate::service::{Actor, Error, Result, Service};
use crate::signer::{Keepers, vault_setup};

/// Returns the role id and a secret id. With a `hierarchy`, empty PKI mounts get new CAs.
pub async fn prepare_vault(
    settings: &Settings,
    token: SecretString,
    hierarchy: Option<&Hierarchy>,
) -> Result<(String, SecretString)> {
    let keepers = as_administrator(&settings.vault, token)?;
    let prepare = async {
        let ids = vault_setup::prepare(keepers.vault()?, &settings.network.status_url()).await?;
        if let Some(hierarchy) = hierarchy.filter(|_| settings.vault.engine == Engine::Pki) {
            vault_setup::create_hierarchy(keepers.vault()?, hierarchy).await?;
        }
        Ok(ids)
    };
    prepare.await.map_err(Error::for_admin)
}

impl Service {
    /// Our copy goes only once Vault has signed with its own.
    pub async fn move_key_to_vault(&self, name: &str, token: SecretString) -> Result<Custody> {
        let (actor, keepers) = (Actor::shell(), as_administrator(&self.settings.vault, token)?);
        let authority = self.managed_authority(&actor, name).await?;
        let (old, now) = (authority.signer()?, self.now());
        let copy = async {
            let custody =
                vault_setup::take_key(keepers.vault()?, name, old, &authority.chain).await?;
            let new = keepers.signer(custody, old.public().clone(), authority.record.key.digest);
            // Number 0 is older than any that was published, and it is thrown away.
            let trial = CrlContent {
                issuer: authority.certificate().clone(),
                number: 0,
                this_update: now,
                next_update: now + Period(1),
                entries: Vec::new(),
            };
            new.sign_crl(trial).await.map(|_| new)
        };
        let key = copy.await.map_err(Error::for_admin)?.to_record(&self.master_key, name)?;
        let (custody, mut transaction) = (key.custody.clone(), self.store.write().await?);
        self.amend(&mut transaction, &authority, |record| record.key = key).await?;
        let event = self.authority_event(&actor, "key_moved", &authority).with("custody", &custody);
        self.conclude(transaction, name, vec![event]).await?;
        self.store.forget_old_pages().await;
        Ok(custody)
    }
}

fn as_administrator(
    settings: &config::Vault,
    token: SecretString,
) -> Result<std::sync::Arc<Keepers>> {
    let mut settings = settings.clone();
    (settings.enabled, settings.token) = (true, Some(token));
    Keepers::new(&settings, None).map_err(Error::for_admin)
}
