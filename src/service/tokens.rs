//! API tokens.

use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use super::passwords::{self, fast_hash};
use super::{Actor, Error, Origin, Result, Service, names};
use crate::model::{ApiToken, Page, Paging, Period, Scope, TokenId, User};

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenOrder {
    pub name: String,
    /// By default `api_token_default_validity`.
    pub validity: Option<Period>,
}

impl Service {
    pub async fn authenticate_token(&self, origin: Origin, secret: &SecretString) -> Result<Actor> {
        let refuse = |problem: &str| Error::Unauthenticated(format!("the API token {problem}"));
        let now = self.now();
        let token = self.store.read().token_with_hash(&fast_hash(secret)).await?;
        let token = token.ok_or_else(|| refuse("is not known"))?;
        if token.expires_at <= now {
            return Err(refuse(&format!("expired at {}", token.expires_at)));
        }
        let owner = self.store.read().user(Scope::Server, token.owner_id).await?;
        let owner =
            owner.filter(User::is_enabled).ok_or_else(|| refuse("has a suspended owner"))?;
        if token.last_used_at.is_none_or(|last| now - last >= Period::minutes(1)) {
            let mut transaction = self.store.write().await?;
            transaction.touch_token(token.id, now).await?;
            transaction.commit_unrecorded().await?;
        }
        Ok(Actor::for_user(owner, origin))
    }

    /// The secret is returned this once; only its hash is kept.
    pub async fn create_token(
        &self,
        actor: &Actor,
        order: TokenOrder,
    ) -> Result<(ApiToken, SecretString)> {
        self.mint_token(actor, actor.user()?, order).await
    }

    /// Only the shell can make a token in someone else's name.
    pub async fn create_token_from_shell(
        &self,
        username: &str,
        order: TokenOrder,
    ) -> Result<SecretString> {
        let actor = Actor::shell();
        let owner = self.managed_user(&actor, username).await?;
        Ok(self.mint_token(&actor, &owner, order).await?.1)
    }

    pub async fn tokens(&self, actor: &Actor, paging: &Paging) -> Result<Page<ApiToken>> {
        Ok(self.store.read().tokens(actor.reads()?, paging).await?)
    }

    pub async fn delete_token(&self, actor: &Actor, id: TokenId) -> Result<()> {
        let token = self.store.read().token(actor.reads()?, id).await?;
        let token = token.ok_or(Error::NotFound("token"))?;
        if actor.owner().is_none_or(|user| user.id != token.owner_id) {
            self.managed_user(actor, &token.owner).await?;
        }
        let mut transaction = self.store.write().await?;
        transaction.delete_token(id).await?;
        let event = self.event(actor, "token", "deleted", &token.name).with("owner", &token.owner);
        Ok(transaction.commit(event.concerning(token.tenant_id, Some(token.owner_id))).await?)
    }

    async fn mint_token(
        &self,
        actor: &Actor,
        owner: &User,
        order: TokenOrder,
    ) -> Result<(ApiToken, SecretString)> {
        let (general, now) = (&self.settings.general, self.now());
        let name = names::remark("name", &order.name)?;
        if name.is_empty() {
            return Err(Error::field("name", "the name is missing"));
        }
        let mut token = ApiToken {
            id: TokenId(0),
            name,
            owner: owner.username.clone(),
            owner_id: owner.id,
            tenant_id: owner.tenant_id,
            created_at: now,
            expires_at: now + order.validity.unwrap_or(general.token_validity),
            last_used_at: None,
        };
        let secret = passwords::generate(general.token_length);
        let mut transaction = self.store.write().await?;
        token.id = transaction.insert_token(&token, &fast_hash(&secret)).await?;
        let event = self
            .event(actor, "token", "created", &token.name)
            .concerning(owner.tenant_id, Some(owner.id))
            .with("owner", &token.owner)
            .with("expires_at", token.expires_at);
        transaction.commit(event).await?;
        Ok((token, secret))
    }
}
