//! Step four: signed, but not yet anyone's to see.

use super::{Linted, Planned};
use crate::pki::certificate::Certificate;
use crate::service::{Error, Result};

pub struct Signed {
    planned: Planned,
    certificate: Certificate,
}

impl Signed {
    pub async fn new(linted: Linted) -> Result<Self> {
        let (planned, content) = linted.into_parts();
        if planned.authorized().needs_approval() {
            return Err(Error::internal("a request that needs approval reached the signer"));
        }
        let der = planned.authority().signer()?.sign(content).await.map_err(Error::internal)?;
        Ok(Self { planned, certificate: Certificate::from_der(der).map_err(Error::internal)? })
    }

    pub(super) fn into_parts(self) -> (Planned, Certificate) {
        (self.planned, self.certificate)
    }
}
