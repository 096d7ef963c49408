//! Authenticating a device that wants to enrol.

use secrecy::SecretString;

use super::actor::{Device, Identity};
use super::throttle::Attempt;
use super::{Actor, Error, Origin, Result, Service};
use crate::model::{Policy, Scope, User};
use crate::pki::text::excerpt;
use crate::policy::built_in::EST_POLICY;

/// What a device presented.
pub struct Credentials {
    /// An enrollment account's name and password.
    pub basic: Option<(String, SecretString)>,
}

impl Service {
    /// The policy that a URL's label selects. Labels are public, as the URLs are.
    pub async fn labelled_policy(&self, label: Option<&str>) -> Result<Policy> {
        let label = label.unwrap_or(EST_POLICY);
        let policy = self.store.read().policy_labelled(Scope::Server, label).await?;
        policy.ok_or(Error::NotFound("policy label"))
    }

    pub async fn authenticate_device(
        &self,
        origin: Origin,
        label: Option<&str>,
        credentials: Credentials,
    ) -> Result<Actor> {
        let policy = self.labelled_policy(label).await?;
        let Some((name, password)) = credentials.basic else {
            return Err(Error::Unauthenticated(
                "send an enrollment account's name and password".into(),
            ));
        };
        let name = excerpt(&name.trim().to_ascii_lowercase());
        match self.check_account(origin, &policy, label.is_some(), &name, &password).await {
            Ok(device) => Ok(Actor { identity: Identity::Device(device), origin }),
            Err(error) => {
                let event = self.event(&Actor::stranger(origin), "enrolment", "refused", &name);
                let event = event.concerning(policy.tenant_id, None).with("policy", &policy.label);
                Err(self.refuse(event, error).await)
            }
        }
    }

    /// Without a label in the URL, the account's own policy applies.
    async fn check_account(
        &self,
        origin: Origin,
        policy: &Policy,
        labelled: bool,
        name: &str,
        password: &SecretString,
    ) -> Result<Device> {
        let now = self.now();
        let (account, hash) =
            self.store.read().account_named(policy.tenant_id, name).await?.unzip();
        let attempt = Attempt {
            name: format!("account {} {name}", policy.tenant_id),
            address: origin.address,
        };
        let verified = self.passwords.verify(attempt, password, hash, now).await?;
        let wrong = || Error::Unauthenticated("the account name or the password is wrong".into());
        let account = account.filter(|_| verified).ok_or_else(wrong)?;

        let networks = &account.allowed_networks;
        let is_near = |address| networks.iter().any(|network| network.contains(&address));
        let owner = self.store.read().user(Scope::Server, account.owner_id).await?;
        let problem = if account.expires_at.is_some_and(|end| end <= now) {
            "has expired".to_owned()
        } else if !networks.is_empty() && !origin.address.is_some_and(is_near) {
            "may not be used from this address".to_owned()
        } else if labelled && account.policy_id != policy.id {
            format!("is for the label {}, not {}", account.policy, policy.label)
        } else if !owner.as_ref().is_some_and(User::is_enabled) {
            "has a suspended owner".to_owned()
        } else {
            let name = format!("account:{name}");
            return Ok(Device {
                name,
                policy_id: account.policy_id,
                owner,
                account: Some(account.id),
            });
        };
        Err(Error::forbidden(format!("the account {name} {problem}")))
    }
}
