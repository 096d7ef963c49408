//! Making keys on request, with the work bounded: an RSA key takes up to seconds of a core.

use super::workers::Workers;
use super::{Error, Result, Service};
use crate::pki::key::KeyKind;
use crate::pki::private_key::PrivateKey;

pub(super) fn workers() -> Workers {
    Workers::new("too many keys are being generated or exported")
}

/// The kind that an order's `key` names.
pub(super) fn kind(name: Option<&str>) -> Result<KeyKind> {
    name.unwrap_or("ec-p256").parse().map_err(|error| Error::field("key", error))
}

impl Service {
    pub(super) async fn generate_key(&self, kind: KeyKind) -> Result<PrivateKey> {
        if !kind.is_rsa() {
            return Ok(PrivateKey::generate(kind)?);
        }
        Ok(self.key_makers.turn().await?.run(move || PrivateKey::generate(kind)).await??)
    }
}
