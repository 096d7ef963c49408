use super::query::{Query, sql};
use super::value::Row;
use super::{Db, Result, Transaction};
use crate::model::{Role, Scope, TenantId, Timestamp, User, UserId, UserStatus};

pub struct NewUser<'a> {
    pub tenant_id: TenantId,
    pub username: &'a str,
    pub role: Role,
    pub status: UserStatus,
    pub password_hash: &'a str,
    pub must_change_password: bool,
    pub now: Timestamp,
}

fn users(scope: Scope) -> Query {
    sql("SELECT t.*, tenants.name AS tenant, tenants.suspended AS tenant_suspended
         FROM users t JOIN tenants ON tenants.id = t.tenant_id WHERE TRUE")
    .and("t.tenant_id = ?", scope.tenant())
    .and("t.id = ?", scope.owner())
}

impl Db {
    pub async fn user(&mut self, scope: Scope, id: UserId) -> Result<Option<User>> {
        users(scope).push("AND t.id = ?").bind(id).first(self, user).await
    }

    pub async fn user_named(&mut self, scope: Scope, username: &str) -> Result<Option<User>> {
        users(scope).push("AND t.username = ?").bind(username).first(self, user).await
    }

    pub async fn password_hash(&mut self, id: UserId) -> Result<Option<String>> {
        let query = sql("SELECT password_hash FROM users WHERE id = ?").bind(id);
        Ok(query.first(self, |row| row.optional("password_hash")).await?.flatten())
    }
}

impl Transaction {
    pub async fn insert_user(&mut self, new: NewUser<'_>) -> Result<UserId> {
        sql("INSERT INTO users (tenant_id, username, role, status, password_hash,
                                must_change_password, created_at)
             VALUES (?, ?, ?, ?, ?, ?, ?)")
        .bind(new.tenant_id)
        .bind(new.username)
        .bind(new.role)
        .bind(new.status)
        .bind(new.password_hash)
        .bind(new.must_change_password)
        .bind(new.now)
        .insert(self)
        .await
    }

    /// Also ends every session that the old password opened.
    pub async fn set_password(&mut self, id: UserId, hash: &str, one_time: bool) -> Result<()> {
        let query =
            sql("UPDATE users SET password_hash = ?, must_change_password = ? WHERE id = ?");
        query.bind(hash).bind(one_time).bind(id).run(self).await?;
        self.end_sessions(id).await
    }
}

fn user(row: &Row) -> Result<User> {
    Ok(User {
        id: row.get("id")?,
        username: row.get("username")?,
        role: row.get("role")?,
        status: row.get("status")?,
        tenant: row.get("tenant")?,
        tenant_id: row.get("tenant_id")?,
        tenant_suspended: row.get("tenant_suspended")?,
        must_change_password: row.get("must_change_password")?,
        created_at: row.get("created_at")?,
        last_login_at: row.optional("last_login_at")?,
    })
}
