use super::query::sql;
use super::value::Row;
use super::{Db, Result, Transaction};
use crate::model::{Scope, Tenant, TenantId, Timestamp};

impl Db {
    pub async fn tenant_named(&mut self, scope: Scope, name: &str) -> Result<Option<Tenant>> {
        let query = sql("SELECT * FROM tenants WHERE name = ?").bind(name);
        query.and("id = ?", scope.tenant()).first(self, tenant).await
    }

    pub async fn tenant(&mut self, id: TenantId) -> Result<Option<Tenant>> {
        sql("SELECT * FROM tenants WHERE id = ?").bind(id).first(self, tenant).await
    }
}

impl Transaction {
    pub async fn insert_tenant(&mut self, name: &str, now: Timestamp) -> Result<Tenant> {
        let query = sql("INSERT INTO tenants (name, created_at) VALUES (?, ?)");
        let id = query.bind(name).bind(now).insert(self).await?;
        Ok(Tenant { id, name: name.to_owned(), suspended: false, created_at: now })
    }
}

fn tenant(row: &Row) -> Result<Tenant> {
    Ok(Tenant {
        id: row.get("id")?,
        name: row.get("name")?,
        suspended: row.get("suspended")?,
        created_at: row.get("created_at")?,
    })
}
