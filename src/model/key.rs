use super::{KeyId, TenantId, Timestamp, UserId};

/// A user's private key, which we keep for them.
#[derive(Clone, Debug)]
pub struct StoredKey {
    pub id: KeyId,
    pub tenant_id: TenantId,
    pub owner_id: UserId,
    pub owner: String,
    pub name: String,
    pub kind: String,
    /// By which its certificates are found.
    pub fingerprint: Vec<u8>,
    /// A SubjectPublicKeyInfo.
    pub public_key: Vec<u8>,
    pub sealed_key: Vec<u8>,
    pub created_at: Timestamp,
}

word_enum! {
    /// `pem` and `der` are PKCS#8; `traditional` is PKCS#1 or SEC1, in PEM.
    #[derive(Default)]
    KeyFormat { #[default] Pem, Der, Traditional }
}
