//! Issued certificates and their revocation.

use super::query::{Query, like_pattern, sql};
use super::value::Row;
use super::{Db, Result, Transaction, failed};
use crate::model::*;
use crate::pki::certificate::Certificate;
use crate::pki::crl::{Reason, Revocation};
use crate::pki::digest::sha256;
use crate::pki::serial::Serial;

pub struct NewCertificate<'a> {
    pub tenant_id: TenantId,
    pub owner_id: Option<UserId>,
    pub authority_id: AuthorityId,
    pub policy: Option<(PolicyId, &'a str)>,
    pub channel: Channel,
    pub renews: Option<CertificateId>,
    pub certificate: &'a Certificate,
    pub now: Timestamp,
}

fn certificates(scope: Scope) -> Query {
    sql("SELECT t.*, authorities.name AS authority, users.username AS owner
         FROM certificates t JOIN authorities ON authorities.id = t.authority_id
         LEFT JOIN users ON users.id = t.owner_id WHERE TRUE")
    .within(scope)
}

impl Db {
    pub async fn certificate(
        &mut self,
        scope: Scope,
        id: CertificateId,
    ) -> Result<Option<CertificateRecord>> {
        certificates(scope).push("AND t.id = ?").bind(id).first(self, record).await
    }

    pub async fn certificates(
        &mut self,
        scope: Scope,
        filter: &CertificateFilter,
        paging: &Paging,
        now: Timestamp,
    ) -> Result<Page<CertificateRecord>> {
        filtered(certificates(scope), filter, now).page(self, paging, record).await
    }

    pub async fn certificate_with_bytes(&mut self, der: &[u8]) -> Result<Option<CertificateId>> {
        let query = sql("SELECT id FROM certificates WHERE fingerprint = ?").bind(&sha256(der)[..]);
        query.first(self, |row| row.get("id")).await
    }

    pub async fn newest_certificate_of_key(
        &mut self,
        policy: PolicyId,
        key: &[u8],
    ) -> Result<Option<CertificateId>> {
        let query = sql(
            "SELECT MAX(id) AS id FROM certificates WHERE key_fingerprint = ? AND policy_id = ?",
        );
        Ok(query.bind(key).bind(policy).first(self, |row| row.optional("id")).await?.flatten())
    }

    pub async fn certificate_bytes(
        &mut self,
        authority: AuthorityId,
        serial: &Serial,
    ) -> Result<Option<Vec<u8>>> {
        let query = sql("SELECT der FROM certificates WHERE serial = ? AND authority_id = ?");
        query.bind(serial).bind(authority).first(self, |row| row.get("der")).await
    }

    /// Under one authority, or under any.
    pub async fn standing(
        &mut self,
        authority: Option<AuthorityId>,
        serial: &Serial,
    ) -> Result<Option<Standing>> {
        sql("SELECT not_after, revoked_at, reason FROM certificates WHERE serial = ?")
            .bind(serial)
            .and("authority_id = ?", authority)
            .push("UNION ALL SELECT revoked_at, revoked_at, reason FROM inherited_revocations WHERE serial = ?")
            .bind(serial)
            .and("authority_id = ?", authority)
.first(self, |row| {
                Ok(Standing { not_after: row.get("not_after")?, revocation: revocation(row)? })
            })
            .await
    }

    /// The entries of a CRL. RFC 5280 3.3 lets one go once it has stood on a list that was
    /// issued after the certificate expired; `previous` is when the last list was.
    pub async fn revocations(
        &mut self,
        authority: AuthorityId,
        previous: Timestamp,
    ) -> Result<Vec<(Serial, Revocation)>> {
        sql("SELECT serial, revoked_at, reason FROM certificates
             WHERE authority_id = ? AND revoked_at IS NOT NULL
               AND (not_after >= ? OR revoked_at >= ?)
             UNION ALL
             SELECT serial, revoked_at, reason FROM inherited_revocations WHERE authority_id = ?")
        .bind(authority)
        .bind(previous)
        .bind(previous)
        .bind(authority)
        .all(self, |row| {
            let revocation = Revocation { at: row.get("revoked_at")?, reason: row.get("reason")? };
            Ok((row.get("serial")?, revocation))
        })
        .await
    }

    pub async fn is_compromised(&mut self, tenant: TenantId, key: &[u8]) -> Result<bool> {
        let query = sql(
            "SELECT tenant_id FROM compromised_keys WHERE tenant_id = ? AND key_fingerprint = ?",
        );
        query.bind(tenant).bind(key).exists(self).await
    }
}

impl Transaction {
    pub async fn insert_certificate(&mut self, new: NewCertificate<'_>) -> Result<CertificateId> {
        let certificate = new.certificate;
        let subject = certificate.subject.to_string();
        let names = certificate.extensions.alt_names().map_err(failed)?;
        let searchable = [certificate.serial.to_string(), subject.clone()].into_iter();
        let searchable = searchable.chain(certificate.subject.common_name());
        let searchable: Vec<_> = searchable.chain(names.iter().map(|name| name.value())).collect();
        sql("INSERT INTO certificates (tenant_id, owner_id, authority_id, policy_id, policy, channel,
                                       serial, not_before, not_after, issued_at, name, key_kind,
                                       key_fingerprint, fingerprint, search_text, subject, der,
                                       renews_id)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")
        .bind(new.tenant_id)
        .bind(new.owner_id)
        .bind(new.authority_id)
        .bind(new.policy.map(|(id, _)| id))
        .bind(new.policy.map(|(_, name)| name))
        .bind(new.channel)
        .bind(&certificate.serial)
        .bind(certificate.not_before)
        .bind(certificate.not_after)
        .bind(new.now)
        .bind(display_name(&certificate.subject, &names))
        .bind(certificate.key.kind().to_string())
        .bind(&certificate.key.fingerprint().map_err(failed)?[..])
        .bind(&sha256(&certificate.der)[..])
        .bind(searchable.join("\n").to_lowercase())
        .bind(subject)
        .bind(&certificate.der[..])
        .bind(new.renews)
        .insert(self)
        .await
    }

    /// `None` releases a hold. Either way the authority's CRL is marked as behind.
    pub async fn set_revocation(
        &mut self,
        certificate: &CertificateRecord,
        revocation: Option<Revocation>,
    ) -> Result<()> {
        sql("UPDATE certificates SET revoked_at = ?, reason = ? WHERE id = ?")
            .bind(revocation.map(|it| it.at))
            .bind(revocation.map(|it| it.reason))
            .bind(certificate.id)
            .run(self)
            .await?;
        if revocation.is_some_and(|it| it.reason == Reason::KeyCompromise) {
            sql("INSERT INTO compromised_keys (tenant_id, key_fingerprint)
                 SELECT tenant_id, key_fingerprint FROM certificates WHERE id = ?
                 ON CONFLICT DO NOTHING")
            .bind(certificate.id)
            .run(self)
            .await?;
        }
        let query = sql("UPDATE authorities SET revision = revision + 1 WHERE id = ?");
        query.bind(certificate.authority_id).run(self).await.map(drop)
    }
}

fn filtered(query: Query, filter: &CertificateFilter, now: Timestamp) -> Query {
    const VALID: &str = "AND t.revoked_at IS NULL AND t.not_after >= ?";
    let query = match filter.status {
        Some(CertificateStatus::Valid) => query.push(VALID).bind(now),
        Some(CertificateStatus::Revoked) => query.push("AND t.revoked_at IS NOT NULL"),
        Some(CertificateStatus::Expired) => {
            query.push("AND t.revoked_at IS NULL AND t.not_after < ?").bind(now)
        }
        None => query,
    };
    let query = match filter.expires_within {
        Some(period) => query.push(VALID).bind(now).push("AND t.not_after <= ?").bind(now + period),
        None => query,
    };
    let query = match filter.channel {
        Some(channel) => query.push("AND t.channel = ?").bind(channel),
        None => query.push("AND t.channel <> 'system'"),
    };
    let query = query
        .and("authorities.name = ?", filter.authority.as_ref())
        .and("t.policy = ?", filter.policy.as_ref())
        .among("t.policy_id", filter.policy_ids.as_deref())
        .and("users.username = ?", filter.owner.as_ref());
    match filter.q.as_deref().map(str::trim).filter(|text| !text.is_empty()) {
        Some(text) => searched(query, text),
        None => query,
    }
}

fn searched(query: Query, text: &str) -> Query {
    if let Some(fingerprint) = hex::decode(text.replace(':', "")).ok().filter(|it| it.len() == 32) {
        return query.push("AND t.fingerprint = ?").bind(&fingerprint[..]);
    }
    query
        .push("AND (t.search_text LIKE ? ESCAPE '!' OR t.serial = ?)")
        .bind(like_pattern(text))
        .bind(text.parse::<Serial>().ok())
}

fn revocation(row: &Row) -> Result<Option<Revocation>> {
    let parts = row.optional("revoked_at")?.zip(row.optional("reason")?);
    Ok(parts.map(|(at, reason)| Revocation { at, reason }))
}

fn record(row: &Row) -> Result<CertificateRecord> {
    Ok(CertificateRecord {
        id: row.get("id")?,
        tenant_id: row.get("tenant_id")?,
        owner_id: row.optional("owner_id")?,
        owner: row.optional("owner")?,
        authority_id: row.get("authority_id")?,
        authority: row.get("authority")?,
        policy_id: row.optional("policy_id")?,
        policy: row.optional("policy")?,
        channel: row.get("channel")?,
        renews: row.optional("renews_id")?,
        serial: row.get("serial")?,
        name: row.get("name")?,
        subject: row.get("subject")?,
        key_kind: row.get("key_kind")?,
        not_before: row.get("not_before")?,
        not_after: row.get("not_after")?,
        issued_at: row.get("issued_at")?,
        revocation: revocation(row)?,
        der: row.get("der")?,
    })
}
