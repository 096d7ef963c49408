use super::query::{Query, sql};
use super::value::{Row, json};
use super::{Db, Result, Transaction};
use crate::model::*;

/// The rows that a policy's settings name.
#[derive(Clone, Copy)]
pub struct PolicyLinks {
    pub tenant_id: TenantId,
    pub authority_id: AuthorityId,
    pub template_id: TemplateId,
}

fn policies(scope: Scope) -> Query {
    sql("SELECT t.*, tenants.name AS tenant, tenants.suspended AS tenant_suspended,
                tenants.est_policy_id, tenants.scep_policy_id, templates.text AS template_text
         FROM policies t JOIN tenants ON tenants.id = t.tenant_id
         JOIN templates ON templates.id = t.template_id WHERE TRUE")
    .and("t.tenant_id = ?", scope.tenant())
}

impl Db {
    pub async fn policy(&mut self, scope: Scope, id: PolicyId) -> Result<Option<Policy>> {
        policies(scope).push("AND t.id = ?").bind(id).first(self, policy).await
    }

    pub async fn policy_labelled(&mut self, scope: Scope, label: &str) -> Result<Option<Policy>> {
        policies(scope).push("AND t.label = ?").bind(label).first(self, policy).await
    }

    pub async fn default_policy(
        &mut self,
        tenant: &str,
        protocol: Protocol,
    ) -> Result<Option<Policy>> {
        let query = policies(Scope::Server).push("AND tenants.name = ?").bind(tenant).push(
            match protocol {
                Protocol::Est => "AND t.id = tenants.est_policy_id",
                Protocol::Scep => "AND t.id = tenants.scep_policy_id",
            },
        );
        query.first(self, policy).await
    }

    pub async fn policies(&mut self, scope: Scope, paging: &Paging) -> Result<Page<Policy>> {
        policies(scope).page(self, paging, policy).await
    }

    pub async fn policies_using(&mut self, template: TemplateId) -> Result<Vec<Policy>> {
        policies(Scope::Server).push("AND t.template_id = ?").bind(template).all(self, policy).await
    }
}

impl Transaction {
    pub async fn insert_policy(
        &mut self,
        label: &str,
        settings: &PolicySettings,
        links: PolicyLinks,
        now: Timestamp,
    ) -> Result<PolicyId> {
        sql("INSERT INTO policies (tenant_id, name, label, authority_id, template_id, settings,
                                   updated_at)
             VALUES (?, ?, ?, ?, ?, ?, ?)")
        .bind(links.tenant_id)
        .bind(&settings.name)
        .bind(label)
        .bind(links.authority_id)
        .bind(links.template_id)
        .bind(json(settings))
        .bind(now)
        .insert(self)
        .await
    }

    pub async fn update_policy(
        &mut self,
        id: PolicyId,
        settings: &PolicySettings,
        links: PolicyLinks,
        now: Timestamp,
    ) -> Result<()> {
        sql("UPDATE policies SET authority_id = ?, template_id = ?, settings = ?, updated_at = ?
             WHERE id = ?")
        .bind(links.authority_id)
        .bind(links.template_id)
        .bind(json(settings))
        .bind(now)
        .bind(id)
        .run(self)
        .await
        .map(drop)
    }

    pub async fn set_default_policy(
        &mut self,
        tenant: TenantId,
        protocol: Protocol,
        id: PolicyId,
    ) -> Result<()> {
        let query = sql(match protocol {
            Protocol::Est => "UPDATE tenants SET est_policy_id = ? WHERE id = ?",
            Protocol::Scep => "UPDATE tenants SET scep_policy_id = ? WHERE id = ?",
        });
        query.bind(id).bind(tenant).run(self).await.map(drop)
    }

    pub async fn delete_policy(&mut self, id: PolicyId) -> Result<()> {
        sql("DELETE FROM policies WHERE id = ?").bind(id).run(self).await.map(drop)
    }
}

fn policy(row: &Row) -> Result<Policy> {
    let id = row.get("id")?;
    let defaults = [
        (Protocol::Est, row.optional("est_policy_id")?),
        (Protocol::Scep, row.optional("scep_policy_id")?),
    ];
    Ok(Policy {
        id,
        default_for: defaults.into_iter().filter(|it| it.1 == Some(id)).map(|it| it.0).collect(),
        label: row.get("label")?,
        settings: row.json("settings")?,
        tenant: row.get("tenant")?,
        tenant_id: row.get("tenant_id")?,
        tenant_suspended: row.get("tenant_suspended")?,
        authority_id: row.get("authority_id")?,
        template_text: row.get("template_text")?,
        updated_at: row.get("updated_at")?,
    })
}
