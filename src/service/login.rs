//! Console logins and their sessions.

use secrecy::{ExposeSecret, SecretString};

use super::passwords::{self, fast_hash};
use super::throttle::Attempt;
use super::{Actor, Error, Origin, Result, Service};
use crate::model::{Period, Scope, User};
use crate::pki::digest::sha256;
use crate::pki::text::excerpt;

/// However active, a session ends after this, or after the idle time if that is longer.
const LONGEST_SESSION: Period = Period::hours(24);

/// Derived from the session, so it needs no storage and reveals nothing of the cookie.
pub fn csrf_token(session: &SecretString) -> String {
    hex::encode(sha256(format!("csrf {}", session.expose_secret()).as_bytes()))
}

impl Service {
    /// Returns the secret of a new session.
    pub async fn log_in(
        &self,
        origin: Origin,
        username: &str,
        password: &SecretString,
    ) -> Result<SecretString> {
        let username = excerpt(&username.trim().to_ascii_lowercase());
        let user = self.store.read().user_named(Scope::Server, &username).await?;
        let checked = self.check_password(origin, &username, user.as_ref(), password).await;
        match (checked, user) {
            (Ok(()), Some(user)) => self.open_session(Actor::for_user(user, origin)).await,
            (checked, user) => {
                // A name that is nobody's may be a password typed into the wrong field.
                let name = user.as_ref().map_or("(unknown user)", |user| &user.username);
                let mut event = self.event(&Actor::stranger(origin), "login", "failed", name);
                if let Some(user) = &user {
                    event = event.concerning(user.tenant_id, Some(user.id));
                }
                Err(self.refuse(event, checked.err().unwrap_or_else(wrong_password)).await)
            }
        }
    }

    /// The actor of a live session. Using it puts off the idle timeout.
    pub async fn resume_session(&self, origin: Origin, secret: &SecretString) -> Result<Actor> {
        let ended = || Error::Unauthenticated("the session has ended; log in again".into());
        let (hash, now) = (fast_hash(secret), self.now());
        let idle_limit = self.settings.general.max_idle_time;
        let session = self.store.read().session(&hash).await?.ok_or_else(ended)?;
        let idle = now - session.last_seen_at;
        if idle > idle_limit || now - session.created_at > LONGEST_SESSION.max(idle_limit) {
            return Err(ended());
        }
        let user = self.store.read().user(Scope::Server, session.user_id).await?;
        let user = user.filter(User::is_enabled).ok_or_else(ended)?;
        // A write for every page would be wasteful; this is precise to a thirtieth of the limit.
        if idle.0 * 30 > idle_limit.0.min(1800) {
            let mut transaction = self.store.write().await?;
            transaction.touch_session(&hash, now).await?;
            transaction.commit_unrecorded().await?;
        }
        Ok(Actor::for_user(user, origin))
    }

    pub async fn log_out(&self, actor: &Actor, secret: &SecretString) -> Result<()> {
        let mut transaction = self.store.write().await?;
        transaction.end_session(&fast_hash(secret)).await?;
        Ok(transaction.commit(self.event(actor, "login", "ended", actor.name())).await?)
    }

    /// Ends all of the user's sessions, and returns the secret of a new one.
    pub async fn change_password(
        &self,
        actor: &Actor,
        current: &SecretString,
        new: &SecretString,
    ) -> Result<SecretString> {
        let user = actor.user()?;
        let checked = self.check_password(actor.origin, &user.username, Some(user), current).await;
        checked.map_err(|error| match error {
            Error::Unauthenticated(_) => Error::field("current", "the current password is wrong"),
            other => other,
        })?;
        if new.expose_secret() == current.expose_secret() {
            return Err(Error::field("password", "the new password is the same as the old"));
        }
        let (hash, secret) = (self.passwords.hash(new).await?, passwords::generate(44));
        let mut transaction = self.store.write().await?;
        transaction.set_password(user.id, &hash, false).await?;
        transaction.start_session(&fast_hash(&secret), user.id, self.now()).await?;
        transaction.commit(self.event(actor, "user", "password_changed", &user.username)).await?;
        Ok(secret)
    }

    async fn check_password(
        &self,
        origin: Origin,
        username: &str,
        user: Option<&User>,
        password: &SecretString,
    ) -> Result<()> {
        let stored = match user {
            Some(user) => self.store.read().password_hash(user.id).await?,
            None => None,
        };
        let attempt = Attempt { name: format!("user {username}"), address: origin.address };
        if !self.passwords.verify(attempt, password, stored, self.now()).await? {
            return Err(wrong_password());
        }
        // Only someone who knows the password learns this.
        match user {
            Some(user) if user.is_enabled() => Ok(()),
            Some(user) if user.tenant_suspended => {
                Err(Error::forbidden("your tenant is suspended"))
            }
            Some(user) => Err(Error::forbidden(format!("this account is {}", user.status))),
            None => Err(wrong_password()),
        }
    }

    async fn open_session(&self, actor: Actor) -> Result<SecretString> {
        let secret = passwords::generate(44);
        let mut transaction = self.store.write().await?;
        transaction.start_session(&fast_hash(&secret), actor.user()?.id, self.now()).await?;
        transaction.commit(self.event(&actor, "login", "succeeded", actor.name())).await?;
        Ok(secret)
    }
}

fn wrong_password() -> Error {
    Error::Unauthenticated("the user name or the password is wrong".into())
}
