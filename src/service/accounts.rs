//! Managing enrollment accounts.

use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use super::error::taken;
use super::{Actor, Error, Result, Service, names, passwords};
use crate::model::*;
use crate::store::NewAccount;

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountOrder {
    pub name: String,
    pub policy: String,
    #[serde(default)]
    pub protocol: AccountProtocol,
    /// Left out, one is generated, which is both safer and much quicker to check.
    #[schema(value_type = Option<String>)]
    pub password: Option<SecretString>,
    /// Addresses and networks from which the account works. Empty means anywhere.
    #[serde(default)]
    pub allowed_networks: Vec<String>,
    /// How long the account works. By default it does not expire.
    pub validity: Option<Period>,
    /// How many certificates it may obtain. By default any number.
    pub max_uses: Option<u32>,
}

impl Service {
    /// The password is returned this once; only its hash is kept.
    pub async fn create_account(
        &self,
        actor: &Actor,
        order: AccountOrder,
    ) -> Result<(EnrollmentAccount, SecretString)> {
        let scope = actor.writes()?;
        let (name, now) = (names::login("name", &order.name)?, self.now());
        let policy = self.usable_policy(actor, Some(&order.policy), Protocol::Est).await?;
        let networks = order.allowed_networks.iter().map(|text| parse_network(text));
        let networks = networks.collect::<std::result::Result<Vec<_>, _>>();
        if order.max_uses == Some(0) {
            return Err(Error::field("max_uses", "an account needs at least one use"));
        }
        let (password_hash, password) = match order.password {
            Some(chosen) => (self.passwords.hash(&chosen).await?, chosen),
            None => {
                let generated = passwords::generate(32);
                (passwords::fast_hash_text(&generated), generated)
            }
        };
        let new = NewAccount {
            policy: &policy,
            owner_id: actor.user()?.id,
            name: &name,
            protocol: order.protocol,
            password_hash: &password_hash,
            allowed_networks: &networks
                .map_err(|problem| Error::field("allowed_networks", problem))?,
            expires_at: order.validity.map(|validity| now + validity),
            max_uses: order.max_uses.map(i64::from),
            now,
        };
        let mut transaction = self.store.write().await?;
        let id = transaction.insert_account(new).await.map_err(taken("an account", &name))?;
        let account = transaction.account(scope, id).await?.ok_or(Error::NotFound("account"))?;
        transaction.commit(self.account_event(actor, "created", &account)).await?;
        Ok((account, password))
    }

    pub async fn accounts(
        &self,
        actor: &Actor,
        paging: &Paging,
    ) -> Result<Page<EnrollmentAccount>> {
        Ok(self.store.read().accounts(actor.reads()?, paging).await?)
    }

    pub async fn delete_account(&self, actor: &Actor, id: AccountId) -> Result<()> {
        let scope = actor.writes()?;
        let mut transaction = self.store.write().await?;
        let account = transaction.account(scope, id).await?.ok_or(Error::NotFound("account"))?;
        transaction.delete_account(id).await?;
        Ok(transaction.commit(self.account_event(actor, "deleted", &account)).await?)
    }

    fn account_event(&self, actor: &Actor, action: &str, account: &EnrollmentAccount) -> Event {
        self.event(actor, "enrollment_account", action, &account.name)
            .concerning(account.tenant_id, Some(account.owner_id))
            .with("policy", &account.policy)
    }
}
