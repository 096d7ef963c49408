//! Authorities and their CRLs.

use super::query::sql;
use super::{Db, Result, Transaction};
use crate::model::{AuthorityId, AuthorityRecord, CrlState, Timestamp};
use crate::pki::crl::Crl;

pub struct NewCrl<'a> {
    /// The state that the new list was built from.
    pub previous: CrlState,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
    pub entries: i64,
    pub der: &'a [u8],
}

impl Db {
    /// Parents come before their children.
    pub async fn authorities(&mut self) -> Result<Vec<(AuthorityId, AuthorityRecord)>> {
        let all = sql("SELECT * FROM authorities ORDER BY id").all(self, |row| {
            let record = AuthorityRecord {
                tenant_id: row.get("tenant_id")?,
                name: row.get("name")?,
                parent_id: row.optional("parent_id")?,
                certificate: row.get("certificate")?,
                sealed_key: row.optional("sealed_key")?,
                digest: row.get("digest")?,
                generation: row.get("generation")?,
            };
            Ok((row.get("id")?, record))
        });
        all.await
    }

    /// Of one authority, or of all.
    pub async fn crl_states(&mut self, authority: Option<AuthorityId>) -> Result<Vec<CrlState>> {
        let query =
            sql("SELECT authority_id, number, this_update, next_update, entries, generation,
                                authorities.revision, crls.revision AS published_revision
                         FROM crls JOIN authorities ON authorities.id = authority_id WHERE TRUE");
        let states = query.and("authority_id = ?", authority).all(self, |row| {
            Ok(CrlState {
                authority_id: row.get("authority_id")?,
                number: row.get("number")?,
                this_update: row.get("this_update")?,
                next_update: row.get("next_update")?,
                entries: row.get("entries")?,
                revision: row.get("revision")?,
                published_revision: row.get("published_revision")?,
                generation: row.get("generation")?,
            })
        });
        states.await
    }

    pub async fn crl(&mut self, authority: AuthorityId) -> Result<Option<Vec<u8>>> {
        let query = sql("SELECT der FROM crls WHERE authority_id = ?").bind(authority);
        Ok(query.first(self, |row| row.optional("der")).await?.flatten())
    }
}

impl Transaction {
    pub async fn insert_authority(&mut self, new: &AuthorityRecord) -> Result<AuthorityId> {
        let id =
            sql("INSERT INTO authorities (tenant_id, name, parent_id, certificate, sealed_key,
                                               digest)
                      VALUES (?, ?, ?, ?, ?, ?)")
            .bind(new.tenant_id)
            .bind(&new.name)
            .bind(new.parent_id)
            .bind(&new.certificate[..])
            .bind(new.sealed_key.as_deref())
            .bind(new.digest)
            .insert(self)
            .await?;
        sql("INSERT INTO crls (authority_id) VALUES (?)").bind(id).run(self).await?;
        Ok(id)
    }

    pub async fn replace_authority_certificate(
        &mut self,
        id: AuthorityId,
        der: &[u8],
    ) -> Result<()> {
        let query =
            sql("UPDATE authorities SET certificate = ?, generation = generation + 1 WHERE id = ?");
        query.bind(der).bind(id).run(self).await.map(drop)
    }

    /// Takes over the entries and the number of a CRL that was issued before our time.
    pub async fn inherit_crl(&mut self, authority: AuthorityId, crl: &Crl) -> Result<()> {
        for (serial, revocation) in &crl.entries {
            sql("INSERT INTO inherited_revocations (serial, authority_id, revoked_at, reason)
                 VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING")
            .bind(serial)
            .bind(authority)
            .bind(revocation.at)
            .bind(revocation.reason)
            .run(self)
            .await?;
        }
        let query = sql("UPDATE crls SET number = ? WHERE authority_id = ?");
        query.bind(crl.number).bind(authority).run(self).await.map(drop)
    }

    /// False if another node published first. So a number is never used twice, and never falls.
    pub async fn replace_crl(&mut self, new: NewCrl<'_>) -> Result<bool> {
        sql("UPDATE crls SET number = number + 1, revision = ?, this_update = ?, next_update = ?,
                             entries = ?, der = ?
             WHERE authority_id = ? AND number = ?")
        .bind(new.previous.revision)
        .bind(new.this_update)
        .bind(new.next_update)
        .bind(new.entries)
        .bind(new.der)
        .bind(new.previous.authority_id)
        .bind(new.previous.number)
        .changes(self)
        .await
    }
}
