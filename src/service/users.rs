//! Creating users, and giving them new passwords.

use secrecy::SecretString;
use serde::Deserialize;
use utoipa::ToSchema;

use super::error::taken;
use super::{Actor, Error, Result, Service, names, passwords};
use crate::model::{DEFAULT_TENANT, Role, Scope, Tenant, User, UserStatus};
use crate::store::NewUser;

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UserOrder {
    pub username: String,
    /// Left out, a one-time password is generated.
    #[schema(value_type = Option<String>)]
    pub password: Option<SecretString>,
    pub role: Role,
    /// By default the caller's own.
    pub tenant: Option<String>,
}

impl Service {
    /// Also returns the one-time password, if one was generated.
    pub async fn create_user(
        &self,
        actor: &Actor,
        order: UserOrder,
    ) -> Result<(User, Option<SecretString>)> {
        let scope = actor.manages()?;
        if order.role == Role::Admin && scope != Scope::Server {
            return Err(Error::forbidden("only an admin can make an admin"));
        }
        let username = names::login("username", &order.username)?;
        let tenant = self.chosen_tenant(actor, order.tenant.as_deref()).await?;
        let one_time = order.password.is_none();
        let password = order.password.unwrap_or_else(one_time_password);
        let new = NewUser {
            tenant_id: tenant.id,
            username: &username,
            role: order.role,
            status: UserStatus::Active,
            password_hash: &self.passwords.hash(&password).await?,
            must_change_password: one_time,
            now: self.now(),
        };
        let mut transaction = self.store.write().await?;
        let id = transaction.insert_user(new).await.map_err(taken("a user", &username))?;
        let user = transaction.user(scope, id).await?.ok_or(Error::NotFound("user"))?;
        let event = self.event(actor, "user", "created", &username).with("role", order.role);
        transaction.commit(event.concerning(tenant.id, Some(id))).await?;
        Ok((user, one_time.then_some(password)))
    }

    /// Gives the user a one-time password, and ends their sessions.
    pub async fn reset_password(&self, actor: &Actor, username: &str) -> Result<SecretString> {
        let user = self.managed_user(actor, username).await?;
        let password = one_time_password();
        let hash = self.passwords.hash(&password).await?;
        let mut transaction = self.store.write().await?;
        transaction.set_password(user.id, &hash, true).await?;
        let event = self.event(actor, "user", "password_reset", &user.username);
        transaction.commit(event.concerning(user.tenant_id, Some(user.id))).await?;
        Ok(password)
    }

    /// A user whom the actor may act upon. A manager cannot reach an admin.
    pub(super) async fn managed_user(&self, actor: &Actor, username: &str) -> Result<User> {
        let scope = actor.manages()?;
        let user =
            self.store.read().user_named(scope, &username.trim().to_ascii_lowercase()).await?;
        match user.ok_or(Error::NotFound("user"))? {
            user if user.role == Role::Admin && scope != Scope::Server => {
                Err(Error::forbidden("only an admin can change an admin"))
            }
            user => Ok(user),
        }
    }

    /// The named tenant if the actor can reach it; without a name, the actor's own.
    pub(super) async fn chosen_tenant(&self, actor: &Actor, name: Option<&str>) -> Result<Tenant> {
        let own = actor.owner().map_or(DEFAULT_TENANT, |user| &user.tenant);
        let tenant = self.store.read().tenant_named(actor.reads()?, name.unwrap_or(own)).await?;
        tenant.ok_or(Error::NotFound("tenant"))
    }
}

pub(super) fn one_time_password() -> SecretString {
    passwords::generate(20)
}
