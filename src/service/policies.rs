//! Managing policies.

use secrecy::{ExposeSecret, SecretString};

use super::error::taken;
use super::{Actor, Authority, Error, Result, Service, names};
use crate::model::*;
use crate::pki::text::excerpt;
use crate::policy::built_in::{self, EST_POLICY, SCEP_POLICY};
use crate::policy::{plan, template};
use crate::store::{self, PolicyLinks, Transaction};

impl Service {
    pub async fn policies(&self, actor: &Actor, paging: &Paging) -> Result<Page<Policy>> {
        Ok(self.store.read().policies(actor.reads()?, paging).await?)
    }

    /// By id, by name within the actor's own tenant, or by label.
    pub async fn policy(&self, actor: &Actor, reference: &str) -> Result<Policy> {
        let (scope, mut db) = (actor.reads()?, self.store.read());
        let found = match reference.parse() {
            Ok(id) => db.policy(scope, PolicyId(id)).await?,
            Err(_) if reference.contains('.') => db.policy_labelled(scope, reference).await?,
            Err(_) => db.policy_labelled(scope, &label(&actor.user()?.tenant, reference)).await?,
        };
        found.ok_or(Error::NotFound("policy"))
    }

    pub async fn create_policy(
        &self,
        actor: &Actor,
        mut settings: PolicySettings,
    ) -> Result<Policy> {
        let scope = actor.manages()?;
        settings.name = names::slug(&settings.name)?;
        let mut transaction = self.store.write().await?;
        let links = self.check_policy(&mut transaction, scope, &mut settings).await?;
        let tenant = transaction.tenant(links.tenant_id).await?.ok_or(Error::NotFound("tenant"))?;
        let label = label(&tenant.name, &settings.name);
        let inserted = transaction.insert_policy(&label, &settings, links, self.now()).await;
        let id = inserted.map_err(taken("a policy", &settings.name))?;
        self.store_webhook_token(&mut transaction, id, &settings.scep).await?;
        self.commit_policy(actor, transaction, id, "created").await
    }

    /// Replaces all of the settings. The name stays: devices have it in their URLs.
    pub async fn update_policy(
        &self,
        actor: &Actor,
        reference: &str,
        mut settings: PolicySettings,
    ) -> Result<Policy> {
        actor.manages()?;
        let old = self.policy(actor, reference).await?;
        if !settings.name.is_empty() && settings.name != old.settings.name {
            return Err(Error::field("name", "a policy cannot be renamed; make a copy instead"));
        }
        settings.name = old.settings.name;
        let mut transaction = self.store.write().await?;
        let links = self
            .check_policy(&mut transaction, Scope::Tenant(old.tenant_id), &mut settings)
            .await?;
        transaction.update_policy(old.id, &settings, links, self.now()).await?;
        // Or whoever can edit the policy could have the token sent to a server of their own.
        if settings.scep.webhook_url != old.settings.scep.webhook_url {
            transaction.delete_secret(&webhook_secret(old.id)).await?;
        }
        self.store_webhook_token(&mut transaction, old.id, &settings.scep).await?;
        self.commit_policy(actor, transaction, old.id, "updated").await
    }

    /// Its certificates stay valid.
    pub async fn delete_policy(&self, actor: &Actor, reference: &str) -> Result<()> {
        actor.manages()?;
        let policy = self.policy(actor, reference).await?;
        if let Some(protocol) = policy.default_for.first() {
            return Err(Error::Conflict(format!(
                "this policy is the default for {protocol}; choose another first"
            )));
        }
        let mut transaction = self.store.write().await?;
        if transaction.count_pending(policy.id, self.now()).await? > 0 {
            return Err(Error::Conflict(
                "requests under this policy still wait for a decision".into(),
            ));
        }
        transaction.delete_policy(policy.id).await.map_err(|error| match error {
            store::Error::InUse => {
                Error::Conflict("enrollment accounts still use this policy".into())
            }
            other => other.into(),
        })?;
        transaction.delete_secret(&webhook_secret(policy.id)).await?;
        let event = self.event(actor, "policy", "deleted", &policy.label);
        Ok(transaction.commit(event.concerning(policy.tenant_id, None)).await?)
    }

    /// Makes it its tenant's default for a protocol.
    pub async fn make_default(
        &self,
        actor: &Actor,
        reference: &str,
        protocol: Protocol,
    ) -> Result<Policy> {
        actor.manages()?;
        let policy = self.policy(actor, reference).await?;
        let mut transaction = self.store.write().await?;
        transaction.set_default_policy(policy.tenant_id, protocol, policy.id).await?;
        self.commit_policy(actor, transaction, policy.id, "made_default").await
    }

    pub(super) async fn webhook_token(&self, policy: &Policy) -> Result<Option<SecretString>> {
        let token = self.secret(&mut self.store.read(), &webhook_secret(policy.id)).await?;
        Ok(token.map(|token| String::from_utf8_lossy(token.expose_secret()).into_owned().into()))
    }

    async fn store_webhook_token(
        &self,
        transaction: &mut Transaction,
        id: PolicyId,
        scep: &ScepSettings,
    ) -> Result<()> {
        let Some(token) = &scep.webhook_token else { return Ok(()) };
        if !token.expose_secret().bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::field("webhook_token", "it may have no spaces, and only ASCII"));
        }
        self.put_secret(transaction, &webhook_secret(id), token.expose_secret().as_bytes()).await
    }

    /// The policy that an order names, or the default one of the actor's tenant.
    pub(super) async fn usable_policy(
        &self,
        actor: &Actor,
        reference: Option<&str>,
        protocol: Protocol,
    ) -> Result<Policy> {
        let Some(reference) = reference.map(str::trim) else {
            let default = self.store.read().default_policy(&actor.user()?.tenant, protocol).await?;
            return default.ok_or(Error::NotFound("default policy"));
        };
        self.policy(actor, reference).await.map_err(|error| match error {
            Error::NotFound(_) => {
                Error::field("policy", format!("there is no policy \"{}\"", excerpt(reference)))
            }
            other => other,
        })
    }

    async fn check_policy(
        &self,
        transaction: &mut Transaction,
        scope: Scope,
        settings: &mut PolicySettings,
    ) -> Result<PolicyLinks> {
        settings.description = names::remark("description", &settings.description)?;
        settings.validate()?;
        let missing = |field, name: &str| {
            Error::field(field, format!("there is no {field} \"{}\"", excerpt(name)))
        };
        let authority = self.public_authority(&settings.authority).ok();
        let authority = authority.filter(|it| scope.includes_tenant(it.tenant_id));
        let authority = authority.ok_or_else(|| missing("authority", &settings.authority))?;
        authority.signer().map_err(|problem| Error::field("authority", problem))?;
        let template =
            transaction.template_named(authority.tenant_id, None, &settings.template).await?;
        let template = template.ok_or_else(|| missing("template", &settings.template))?;
        check_template(&template.text, settings, &authority).map_err(|problem| {
            Error::field("template", format!("template {}: {problem}", template.name))
        })?;
        Ok(PolicyLinks {
            tenant_id: authority.tenant_id,
            authority_id: authority.id,
            template_id: template.id,
        })
    }

    async fn commit_policy(
        &self,
        actor: &Actor,
        mut transaction: Transaction,
        id: PolicyId,
        action: &str,
    ) -> Result<Policy> {
        let policy =
            transaction.policy(Scope::Server, id).await?.ok_or(Error::NotFound("policy"))?;
        let event = self
            .event(actor, "policy", action, &policy.label)
            .with("settings", &policy.settings)
            .with("default_for", &policy.default_for);
        transaction.commit(event.concerning(policy.tenant_id, None)).await?;
        Ok(policy)
    }
}

/// Gives a new tenant the built-in templates and policies. Each authority is an id and a name.
pub(super) async fn add_built_ins(
    transaction: &mut Transaction,
    tenant: &Tenant,
    usual: (AuthorityId, &str),
    rsa: (AuthorityId, &str),
) -> Result<()> {
    let policies = built_in::policies(usual.1, rsa.1);
    for built_in in built_in::TEMPLATES {
        let template = Template {
            id: TemplateId(0),
            name: built_in.name.into(),
            description: built_in.description.into(),
            text: built_in.text.into(),
            tenant: tenant.name.clone(),
            tenant_id: tenant.id,
            owner: None,
            owner_id: None,
            updated_at: tenant.created_at,
        };
        let template_id = transaction.insert_template(&template).await?;
        for policy in policies.iter().filter(|policy| policy.template == built_in.name) {
            let authority_id = if policy.authority == usual.1 { usual.0 } else { rsa.0 };
            let links = PolicyLinks { tenant_id: tenant.id, authority_id, template_id };
            let label = label(&tenant.name, &policy.name);
            let id = transaction.insert_policy(&label, policy, links, tenant.created_at).await?;
            match policy.name.as_str() {
                EST_POLICY => transaction.set_default_policy(tenant.id, Protocol::Est, id).await?,
                SCEP_POLICY => {
                    transaction.set_default_policy(tenant.id, Protocol::Scep, id).await?
                }
                _ => {}
            }
        }
    }
    Ok(())
}

fn webhook_secret(policy: PolicyId) -> String {
    format!("webhook {policy}")
}

/// Whether a policy with these settings could issue from this template.
pub(super) fn check_template(
    text: &str,
    settings: &PolicySettings,
    authority: &Authority,
) -> std::result::Result<(), String> {
    let variables = template::check(text).map_err(|error| error.to_string())?.variables;
    if let Some(name) =
        settings.variables.keys().find(|&name| variables.iter().all(|it| it.name != *name))
    {
        return Err(format!("it has no variable {}", excerpt(name)));
    }
    let extensions = template::for_certificate(text, &settings.variables, authority.certificate());
    plan::check_leaf_powers(&extensions.map_err(|error| error.to_string())?)
        .map_err(|error| error.to_string())
}

/// Names have no dots, so no tenant can take a label that another would need.
fn label(tenant: &str, name: &str) -> String {
    if tenant == DEFAULT_TENANT { name.to_owned() } else { format!("{tenant}.{name}") }
}
