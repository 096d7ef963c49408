//! Vault's transit engine, which signs our own bytes with a key that it never gives out.

use secrecy::{ExposeSecret, SecretSlice};
use serde_json::{Value, json};

use super::vault::{Vault, text};
use super::{Error, Result};
use crate::model::Custody;
use crate::pki::digest::Digest;
use crate::pki::input::{self, Kind};
use crate::pki::key::{Curve, KeyKind, PublicKey};
use crate::pki::private_key::PrivateKey;
use crate::pki::signature::SignatureAlgorithm;
use crate::pki::{export, pem};

pub const MASTER_KEY: &str = "chancery-master";

pub async fn generate(vault: &Vault, name: &str, kind: KeyKind) -> Result<(Custody, PublicKey)> {
    let path = format!("{}/keys/{name}", vault.settings.transit_path);
    vault.put(&path, json!({ "type": key_type(kind)? })).await?;
    describe(vault, name, kind).await
}

pub async fn import(vault: &Vault, name: &str, key: &PrivateKey) -> Result<Custody> {
    let (mount, kind) = (&vault.settings.transit_path, key.public().kind());
    let wrapping = vault.get(&format!("{mount}/wrapping_key")).await?.unwrap_or_default();
    let wrapping =
        PublicKey::parse(&input::one(text(&wrapping, "public_key")?.as_bytes(), Kind::PublicKey)?)?;
    let body = json!({ "type": key_type(kind)?, "ciphertext": pem::base64(&export::wrapped(key, &wrapping)?) });
    vault.put(&format!("{mount}/keys/{name}/import"), body).await?;
    Ok(describe(vault, name, kind).await?.0)
}

/// Vault's defaults are PSS and the newest version of the key, so both are stated.
pub async fn sign(
    vault: &Vault,
    path: &str,
    version: u32,
    algorithm: SignatureAlgorithm,
    content: &[u8],
) -> Result<Vec<u8>> {
    let mut body = match algorithm.digest() {
        None => json!({ "input": pem::base64(content) }),
        Some(digest) => json!({
            "input": pem::base64(&digest.hash(content)?),
            "prehashed": true,
            "signature_algorithm": "pkcs1v15",
            "hash_algorithm": match digest {
                Digest::Sha384 => "sha2-384",
                Digest::Sha512 => "sha2-512",
                _ => "sha2-256",
            },
        }),
    };
    body["key_version"] = version.into();
    // A missing key is a 400 too, and no fault of whoever asked us.
    let answer = vault.post(path, body).await.map_err(|error| Error::Down(error.to_string()))?;
    bytes(text(&answer, "signature")?.rsplit(':').next().unwrap_or_default())
}

impl Vault {
    pub async fn wrap(&self, secret: &[u8]) -> Result<String> {
        let path = format!("{}/encrypt/{MASTER_KEY}", self.settings.transit_path);
        Ok(text(
            &self.post(&path, json!({ "plaintext": pem::base64(secret) })).await?,
            "ciphertext",
        )?
        .into())
    }

    pub async fn unwrap(&self, wrapped: &str) -> Result<SecretSlice<u8>> {
        let path = format!("{}/decrypt/{MASTER_KEY}", self.settings.transit_path);
        let answer = self.post(&path, json!({ "ciphertext": wrapped })).await?;
        let plain = secrecy::SecretString::from(text(&answer, "plaintext")?);
        bytes(plain.expose_secret()).map(Into::into)
    }
}

async fn describe(vault: &Vault, name: &str, kind: KeyKind) -> Result<(Custody, PublicKey)> {
    let mount = vault.settings.transit_path.clone();
    let about: Value = vault.get(&format!("{mount}/keys/{name}")).await?.unwrap_or_default();
    let stated = text(&about["keys"]["1"], "public_key")?;
    let spki = match kind {
        KeyKind::Ed25519 => kind.spki(&bytes(stated)?),
        _ => input::one(stated.as_bytes(), Kind::PublicKey)?,
    };
    Ok((Custody::VaultTransit { mount, key: name.into(), version: 1 }, PublicKey::parse(&spki)?))
}

fn key_type(kind: KeyKind) -> Result<String> {
    Ok(match kind {
        KeyKind::Ec(Curve::P256 | Curve::P384 | Curve::P521) => {
            kind.to_string().replace("ec-", "ecdsa-")
        }
        KeyKind::Rsa(2048 | 3072 | 4096) | KeyKind::Ed25519 => kind.to_string(),
        _ => return Err(Error::Refused(format!("Vault's transit engine has no {kind} keys"))),
    })
}

fn bytes(base64: &str) -> Result<Vec<u8>> {
    pem::decode_base64(base64).ok_or_else(|| Error::Down("Vault's answer is not base64".into()))
}
