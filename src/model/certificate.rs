use serde::Deserialize;
use utoipa::IntoParams;

use super::{AuthorityId, CertificateId, Period, PolicyId, TenantId, Timestamp, UserId};
use crate::pki::crl::{Reason, Revocation};
use crate::pki::general_name::GeneralName;
use crate::pki::name::Name;
use crate::pki::serial::Serial;

word_enum! {
    /// The way by which a request arrived. `system` is the server acting for itself.
    Channel { Console, Api, Est, Scep, Shell, System }
}

word_enum! {
    CertificateStatus { Valid, Expired, Revoked }
}

/// An issued certificate, with what lists show of it already extracted.
#[derive(Clone, Debug)]
pub struct CertificateRecord {
    pub id: CertificateId,
    pub tenant_id: TenantId,
    pub owner_id: Option<UserId>,
    pub owner: Option<String>,
    pub authority_id: AuthorityId,
    pub authority: String,
    pub policy_id: Option<PolicyId>,
    pub policy: Option<String>,
    pub channel: Channel,
    /// The certificate that this one replaced.
    pub renews: Option<CertificateId>,
    pub serial: Serial,
    pub name: String,
    pub subject: String,
    pub key_kind: String,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
    pub issued_at: Timestamp,
    pub revocation: Option<Revocation>,
    pub der: Vec<u8>,
}

/// The little that status answers need.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub not_after: Timestamp,
    pub revocation: Option<Revocation>,
}

#[derive(Clone, Debug, Default, Deserialize, IntoParams)]
pub struct CertificateFilter {
    /// Part of any name or of the serial, or a whole SHA-256 fingerprint.
    pub q: Option<String>,
    #[param(inline)]
    pub status: Option<CertificateStatus>,
    /// Only valid certificates that expire within this time, such as `30d`.
    pub expires_within: Option<Period>,
    pub authority: Option<String>,
    pub policy: Option<String>,
    /// The server's own certificates are listed only under `system`.
    #[param(inline)]
    pub channel: Option<Channel>,
    /// The owner's user name.
    pub owner: Option<String>,
    /// Set by the service, for a token that is limited to policies.
    #[serde(skip)]
    pub policy_ids: Option<Vec<PolicyId>>,
}

impl Standing {
    pub fn status(self, now: Timestamp) -> CertificateStatus {
        match self.revocation {
            Some(_) => CertificateStatus::Revoked,
            None if self.not_after < now => CertificateStatus::Expired,
            None => CertificateStatus::Valid,
        }
    }
}

impl CertificateRecord {
    pub fn is_on_hold(&self) -> bool {
        self.revocation.is_some_and(|it| it.reason == Reason::CertificateHold)
    }

    pub fn status(&self, now: Timestamp) -> CertificateStatus {
        Standing { not_after: self.not_after, revocation: self.revocation }.status(now)
    }
}

/// What people call a certificate: its common name, else its first alternative name, else its
/// whole subject.
pub fn display_name(subject: &Name, names: &[GeneralName]) -> String {
    let first = || names.first().map(GeneralName::value);
    subject.common_name().or_else(first).unwrap_or_else(|| subject.to_string())
}
