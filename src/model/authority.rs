use serde::Serialize;
use utoipa::ToSchema;

use super::{AuthorityId, CertificateId, TenantId, Timestamp};
use crate::pki::digest::Digest;

/// A CA as it is stored.
#[derive(Clone)]
pub struct AuthorityRecord {
    pub tenant_id: TenantId,
    pub name: String,
    pub parent_id: Option<AuthorityId>,
    pub certificate: Vec<u8>,
    /// Absent for a root whose key is kept elsewhere.
    pub sealed_key: Option<Vec<u8>>,
    pub digest: Digest,
    /// Rises when the certificate is replaced, which tells other nodes to load it again.
    pub generation: i64,
}

/// What is known of an authority's newest CRL without loading it.
#[derive(Clone, Copy, Debug)]
pub struct CrlState {
    pub authority_id: AuthorityId,
    /// Zero until the first is published.
    pub number: i64,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
    pub entries: i64,
    /// Counts revocations and releases. The CRL is behind while `published_revision` is less.
    pub revision: i64,
    pub published_revision: i64,
    /// Of the authority itself; see [`AuthorityRecord::generation`].
    pub generation: i64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct CrlEntry {
    pub serial: String,
    pub revoked_at: Timestamp,
    pub reason: String,
    /// Null, like the name, unless the caller may see the certificate.
    pub certificate_id: Option<CertificateId>,
    pub name: Option<String>,
}
