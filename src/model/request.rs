use super::{CertificateId, Channel, Period, PolicyId, RequestId, TenantId, Timestamp, UserId};

word_enum! {
    /// `expired` is a request that nobody decided in time.
    RequestStatus { Pending, Approved, Rejected, Expired }
}

/// A CSR that we hold.
#[derive(Clone, Debug)]
pub struct RequestRecord {
    pub id: RequestId,
    pub tenant_id: TenantId,
    pub owner_id: Option<UserId>,
    pub policy_id: PolicyId,
    pub policy: String,
    pub channel: Channel,
    pub requester: String,
    pub name: String,
    pub csr: Vec<u8>,
    pub validity: Option<Period>,
    pub status: RequestStatus,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    pub certificate_id: Option<CertificateId>,
    /// Why it was rejected.
    pub reason: Option<String>,
}
