//! Who is acting. An actor comes only from a successful authentication, and is the only source
//! of the scope that store calls need.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Error, Issued, Result};
use crate::model::{AccountId, ChallengeId, Channel, Policy, Role, Scope, User};

pub(super) const ANONYMOUS: &str = "(anonymous)";

#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub channel: Channel,
    pub address: Option<IpAddr>,
}

#[derive(Clone, Debug)]
pub struct Actor {
    pub(super) identity: Identity,
    pub(super) origin: Origin,
}

#[derive(Clone, Debug)]
pub(super) enum Identity {
    /// The server itself, or someone at its shell, who can read the master key anyway.
    System,
    User(User),
    Device(Arc<Device>),
    /// Has proved nothing. Exists only so that a failed attempt has an actor for its event.
    Stranger,
}

/// Something that enrols. It can do nothing else, and only under one policy.
#[derive(Clone, Debug)]
pub(super) struct Device {
    pub name: String,
    pub policy: Policy,
    /// Whose credential it used.
    pub owner: Option<User>,
    pub proof: Proof,
}

#[derive(Clone, Debug)]
pub(super) enum Proof {
    Account(AccountId),
    /// With the only name that it is good for, if any.
    Challenge(ChallengeId, Option<String>),
    /// One of ours, which is good for its own names.
    Certificate(Arc<Issued>),
    /// The policy takes another's word for it: a manufacturer's, a webhook's, or anyone's.
    Vouched,
    /// It may ask, but a person must decide.
    Nothing,
}

impl Actor {
    /// For the command line.
    pub fn shell() -> Self {
        Self {
            identity: Identity::System,
            origin: Origin { channel: Channel::Shell, address: None },
        }
    }

    pub(super) fn system() -> Self {
        Self { origin: Origin { channel: Channel::System, address: None }, ..Self::shell() }
    }

    pub(super) fn stranger(origin: Origin) -> Self {
        Self { identity: Identity::Stranger, origin }
    }

    pub(super) fn for_user(user: User, origin: Origin) -> Self {
        Self { identity: Identity::User(user), origin }
    }

    pub(super) fn for_device(device: Device, origin: Origin) -> Self {
        Self { identity: Identity::Device(Arc::new(device)), origin }
    }

    pub(super) fn device(&self) -> Result<&Device> {
        match &self.identity {
            Identity::Device(device) => Ok(device),
            _ => Err(Error::forbidden("only a device can do this")),
        }
    }

    pub fn name(&self) -> &str {
        match &self.identity {
            // A user name cannot contain parentheses, so these cannot be impersonated.
            Identity::System => "(system)",
            Identity::Stranger => ANONYMOUS,
            Identity::User(user) => &user.username,
            Identity::Device(device) => &device.name,
        }
    }

    pub fn user(&self) -> Result<&User> {
        match &self.identity {
            Identity::User(user) => Ok(user),
            _ => Err(Error::forbidden("only a user can do this")),
        }
    }

    /// The user to whom whatever this actor makes will belong.
    pub(super) fn owner(&self) -> Option<&User> {
        match &self.identity {
            Identity::User(user) => Some(user),
            Identity::Device(device) => device.owner.as_ref(),
            Identity::System | Identity::Stranger => None,
        }
    }

    /// What the actor may see.
    pub(super) fn reads(&self) -> Result<Scope> {
        match &self.identity {
            Identity::System => Ok(Scope::Server),
            Identity::User(user) => Ok(match user.role {
                Role::Admin => Scope::Server,
                Role::Manager | Role::Auditor => Scope::Tenant(user.tenant_id),
                Role::User => Scope::Owner(user.tenant_id, user.id),
            }),
            Identity::Device(_) | Identity::Stranger => {
                Err(Error::forbidden("this credential is only for enrolment"))
            }
        }
    }

    /// What the actor may change.
    pub(super) fn writes(&self) -> Result<Scope> {
        match &self.identity {
            Identity::User(user) if user.role == Role::Auditor => {
                Err(Error::forbidden("an auditor can read, but not change"))
            }
            _ => self.reads(),
        }
    }

    /// What the actor may change on behalf of others.
    pub(super) fn manages(&self) -> Result<Scope> {
        match self.writes()? {
            Scope::Owner(..) => Err(Error::forbidden("only a manager or an admin can do this")),
            scope => Ok(scope),
        }
    }

    pub fn can_write(&self) -> bool {
        self.writes().is_ok()
    }

    pub fn can_manage(&self) -> bool {
        self.manages().is_ok()
    }
}
