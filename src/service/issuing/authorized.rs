//! Step one: this actor may ask under this policy.

use super::Order;
use crate::model::*;
use crate::pki::csr::Csr;
use crate::pki::digest::Digest;
use crate::policy::plan::Wish;
use crate::service::actor::Identity;
use crate::service::{Actor, Authority, Error, Result, Service};
use crate::store::Transaction;

pub struct Authorized {
    actor: Actor,
    terms: Terms,
    wish: Wish,
    owner: Option<User>,
    channel: Channel,
    basis: Basis,
}

/// The policy's part in an issuance.
pub struct Terms {
    /// `None` for the server's own certificates.
    pub policy_id: Option<PolicyId>,
    pub tenant_id: TenantId,
    pub authority_id: AuthorityId,
    pub settings: PolicySettings,
    pub template: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Basis {
    Immediate,
    NeedsApproval,
    Approved(RequestId),
}

impl Authorized {
    pub async fn for_order(service: &Service, actor: &Actor, order: &Order) -> Result<Self> {
        let policy = match &actor.identity {
            Identity::Device(device) => stored_policy(service, device.policy_id).await?,
            _ => {
                actor.writes()?;
                service.usable_policy(actor, order.policy.as_deref()).await?
            }
        };
        if order.csr.digest() == Some(Digest::Md5) {
            return Err(Error::field("csr", "the CSR is signed with MD5; sign it with SHA-256"));
        }
        // A credential carries its owner's standing, so it is no way around approval.
        let owner = actor.owner().cloned();
        let is_trusted =
            owner.as_ref().is_some_and(|it| matches!(it.role, Role::Admin | Role::Manager));
        let basis = match policy.settings.approval {
            Approval::Never => Basis::Immediate,
            Approval::Users if is_trusted => Basis::Immediate,
            Approval::Users | Approval::Always => Basis::NeedsApproval,
        };
        let wish = Wish { validity: order.validity, ..Wish::from(&order.csr) };
        let (actor, channel) = (actor.clone(), actor.origin.channel);
        Ok(Self { actor, terms: Terms::of(policy)?, wish, owner, channel, basis })
    }

    pub async fn by_approval(
        service: &Service,
        approver: &Actor,
        request: &RequestRecord,
    ) -> Result<Self> {
        if !approver.manages()?.includes_tenant(request.tenant_id) {
            return Err(Error::NotFound("request"));
        }
        if approver.name() == request.requester {
            return Err(Error::forbidden("nobody can approve their own request"));
        }
        let owner = match request.owner_id {
            Some(id) => {
                let owner =
                    service.store.read().user(Scope::Server, id).await?.filter(User::is_enabled);
                Some(
                    owner
                        .ok_or_else(|| Error::forbidden("the requester is suspended or deleted"))?,
                )
            }
            None => None,
        };
        let csr = Csr::from_der(request.csr.clone())?;
        Ok(Self {
            actor: approver.clone(),
            terms: Terms::of(stored_policy(service, request.policy_id).await?)?,
            wish: Wish { validity: request.validity, ..Wish::from(&csr) },
            owner,
            channel: request.channel,
            basis: Basis::Approved(request.id),
        })
    }

    pub fn for_ourselves(
        authority: &Authority,
        settings: PolicySettings,
        template: &str,
        wish: Wish,
    ) -> Self {
        let (tenant_id, authority_id, template) =
            (authority.tenant_id, authority.id, template.to_owned());
        let terms = Terms { policy_id: None, tenant_id, authority_id, settings, template };
        let (actor, channel) = (Actor::system(), Channel::System);
        Self { actor, terms, wish, owner: None, channel, basis: Basis::Immediate }
    }

    pub fn actor(&self) -> &Actor {
        &self.actor
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn wish(&self) -> &Wish {
        &self.wish
    }

    pub fn owner_id(&self) -> Option<UserId> {
        self.owner.as_ref().map(|owner| owner.id)
    }

    pub fn channel(&self) -> Channel {
        self.channel
    }

    pub fn needs_approval(&self) -> bool {
        self.basis == Basis::NeedsApproval
    }

    pub fn approved_request(&self) -> Option<RequestId> {
        if let Basis::Approved(request) = self.basis { Some(request) } else { None }
    }

    /// Files an event where this certificate's owner and tenant will see it.
    pub fn file(&self, event: Event) -> Event {
        event.concerning(self.terms.tenant_id, self.owner_id())
    }

    /// Uses up the credential, in the transaction of whatever it pays for.
    pub async fn spend(&self, transaction: &mut Transaction, now: Timestamp) -> Result<()> {
        if let Identity::Device(device) = &self.actor.identity
            && let Some(account) = device.account
            && !transaction.spend_account(account, now).await?
        {
            return Err(Error::forbidden("the account has no uses left"));
        }
        Ok(())
    }
}

impl Terms {
    fn of(policy: Policy) -> Result<Self> {
        if policy.tenant_suspended {
            return Err(Error::forbidden(format!("the tenant {} is suspended", policy.tenant)));
        }
        Ok(Self {
            policy_id: Some(policy.id),
            tenant_id: policy.tenant_id,
            authority_id: policy.authority_id,
            settings: policy.settings,
            template: policy.template_text,
        })
    }
}

async fn stored_policy(service: &Service, id: PolicyId) -> Result<Policy> {
    service.store.read().policy(Scope::Server, id).await?.ok_or(Error::NotFound("policy"))
}
