//! Named sealed values, and the milestones of the set-up.

use super::query::sql;
use super::{Db, Result, Transaction};

impl Db {
    pub async fn secret(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        let query = sql("SELECT sealed FROM secrets WHERE name = ?").bind(name);
        query.first(self, |row| row.get("sealed")).await
    }

    pub async fn has_reached(&mut self, milestone: &str) -> Result<bool> {
        sql("SELECT name FROM milestones WHERE name = ?").bind(milestone).exists(self).await
    }
}

impl Transaction {
    pub async fn put_secret(&mut self, name: &str, sealed: &[u8]) -> Result<()> {
        let query = sql("INSERT INTO secrets (name, sealed) VALUES (?, ?)
                         ON CONFLICT (name) DO UPDATE SET sealed = excluded.sealed");
        query.bind(name).bind(sealed).run(self).await.map(drop)
    }

    pub async fn delete_secret(&mut self, name: &str) -> Result<()> {
        sql("DELETE FROM secrets WHERE name = ?").bind(name).run(self).await.map(drop)
    }

    pub async fn reach(&mut self, milestone: &str) -> Result<()> {
        let query = sql("INSERT INTO milestones (name) VALUES (?) ON CONFLICT DO NOTHING");
        query.bind(milestone).run(self).await.map(drop)
    }
}
