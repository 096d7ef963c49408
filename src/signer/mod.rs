//! Every operation with an authority's key. Nothing else holds one.

use secrecy::ExposeSecret;

use crate::pki::digest::Digest;
use crate::pki::key::{Curve, KeyKind};
use crate::pki::private_key::PrivateKey;
use crate::pki::seal::SealingKey;
use crate::pki::signature::SignatureAlgorithm;
use crate::pki::{self, invalid};

#[derive(Clone, Debug)]
pub struct Signer {
    key: PrivateKey,
    algorithm: SignatureAlgorithm,
}

impl Signer {
    pub fn new(key: PrivateKey, digest: Digest) -> Self {
        Self { algorithm: SignatureAlgorithm::for_key(key.public().kind(), digest), key }
    }

    pub fn unseal(
        master: &SealingKey,
        authority: &str,
        sealed: &[u8],
        digest: Digest,
    ) -> pki::Result<Self> {
        let der = master.open(&place(authority), sealed);
        let der =
            der.ok_or_else(|| invalid(format!("the key of authority {authority} does not open")))?;
        Ok(Self::new(PrivateKey::from_der(&der)?, digest))
    }

    pub fn seal(&self, master: &SealingKey, authority: &str) -> pki::Result<Vec<u8>> {
        master.seal(&place(authority), self.key.to_pkcs8()?.expose_secret())
    }

    pub fn algorithm(&self) -> SignatureAlgorithm {
        self.algorithm
    }

    /// Signs, and returns the finished certificate, CRL or OCSP response.
    pub async fn sign(&self, content: Vec<u8>) -> pki::Result<Vec<u8>> {
        // These two take less time than handing the work to another thread would.
        let quick =
            [KeyKind::Ec(Curve::P256), KeyKind::Ed25519].contains(&self.key.public().kind());
        if quick && content.len() < 16 * 1024 {
            return self.sign_now(&content);
        }
        let signer = self.clone();
        let task = tokio::task::spawn_blocking(move || signer.sign_now(&content));
        task.await.map_err(|error| invalid(format!("signing was interrupted: {error}")))?
    }

    fn sign_now(&self, content: &[u8]) -> pki::Result<Vec<u8>> {
        Ok(self.algorithm.envelope(content, &self.key.sign(self.algorithm, content)?))
    }
}

fn place(authority: &str) -> String {
    format!("authority:{authority}")
}
