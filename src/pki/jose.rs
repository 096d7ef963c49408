//! Verifying a compact JWS (RFC 7515) with a JWK. Only public-key algorithms exist here, so
//! neither `none` nor an HMAC keyed with a public key can pass.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use super::digest::Digest;
use super::key::{Curve, KeyKind, PublicKey};
use super::signature::{Scheme, SignatureAlgorithm};
use super::{Result, der, invalid, key_check};

pub fn base64url(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// The payload, if one of the keys signed it.
pub fn verify(token: &str, keys: &[Value]) -> Result<Value> {
    let [header, payload, signature] = token.split('.').collect::<Vec<_>>()[..] else {
        return Err(invalid("the token is not a signed JWT"));
    };
    let signed = &token.as_bytes()[..header.len() + 1 + payload.len()];
    let (header, signature) = (json(header)?, decode(signature)?);
    if !header["crit"].is_null() {
        return Err(invalid("the token has critical headers"));
    }
    let candidates = keys.iter().filter(|key| {
        key["use"] != "enc" && (header["kid"].is_null() || key["kid"] == header["kid"])
    });
    let algorithm = header["alg"].as_str().unwrap_or_default();
    let mut keys = candidates.filter_map(|key| public_key(key).ok());
    if keys.any(|key| verifies(algorithm, &key, signed, &signature)) {
        json(payload)
    } else {
        Err(invalid("the token's signature does not verify"))
    }
}

fn verifies(algorithm: &str, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
    let (family, bits) = algorithm.split_at_checked(2).unwrap_or_default();
    let sized =
        [("256", Digest::Sha256, 32), ("384", Digest::Sha384, 48), ("512", Digest::Sha512, 64)];
    let hash = sized.into_iter().find(|(name, ..)| *name == bits);
    let plain =
        |algorithm, signature: &[u8]| Scheme::Plain(algorithm).verifies(key, message, signature);
    match (family, hash, key.kind()) {
        ("RS", Some((_, digest, _)), KeyKind::Rsa(_)) => {
            plain(SignatureAlgorithm::Rsa(digest), signature)
        }
        ("PS", Some((_, digest, salt_length)), KeyKind::Rsa(_)) => {
            Scheme::Pss { digest, mask: digest, salt_length }.verifies(key, message, signature)
        }
        ("ES", Some((_, digest, _)), KeyKind::Ec(_)) => {
            let (r, s) = signature.split_at(signature.len() / 2);
            plain(SignatureAlgorithm::Ecdsa(digest), &der::sequence_of([r, s].map(der::unsigned)))
        }
        (_, _, KeyKind::Ed25519) if ["EdDSA", "Ed25519"].contains(&algorithm) => {
            plain(SignatureAlgorithm::Ed25519, signature)
        }
        _ => false,
    }
}

fn public_key(jwk: &Value) -> Result<PublicKey> {
    let part = |name: &str| decode(jwk[name].as_str().unwrap_or_default());
    let point = |curve| {
        Ok::<_, super::Error>((KeyKind::Ec(curve), [vec![4], part("x")?, part("y")?].concat()))
    };
    let (kind, bits) = match (jwk["kty"].as_str(), jwk["crv"].as_str()) {
        (Some("RSA"), _) => (
            KeyKind::Rsa(0),
            der::sequence(&[&der::unsigned(&part("n")?), &der::unsigned(&part("e")?)]),
        ),
        (Some("EC"), Some("P-256")) => point(Curve::P256)?,
        (Some("EC"), Some("P-384")) => point(Curve::P384)?,
        (Some("EC"), Some("P-521")) => point(Curve::P521)?,
        (Some("OKP"), Some("Ed25519")) => (KeyKind::Ed25519, part("x")?),
        _ => return Err(invalid("the key is of an unknown kind")),
    };
    let key = PublicKey::parse(&kind.spki(&bits))?;
    key_check::check(&key).map(|()| key)
}

fn decode(text: &str) -> Result<Vec<u8>> {
    URL_SAFE_NO_PAD
        .decode(text.trim_end_matches('='))
        .map_err(|_| invalid("the token is not base64url"))
}

fn json(text: &str) -> Result<Value> {
    serde_json::from_slice(&decode(text)?).map_err(|_| invalid("the token is not JSON"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::pki::digest::hmac;
    use crate::pki::private_key::PrivateKey;

    #[test]
    fn only_a_signature_by_a_listed_key_passes() {
        let [key, other] = [(); 2].map(|()| PrivateKey::generate(KeyKind::Ed25519).unwrap());
        let keys = [json!({ "kty": "OKP", "crv": "Ed25519", "x": base64url(key.public().bits()) })];
        let token = |algorithm: &str, sign: &dyn Fn(&[u8]) -> Vec<u8>| {
            let signed = format!(
                "{}.{}",
                base64url(json!({ "alg": algorithm }).to_string().as_bytes()),
                base64url(b"7")
            );
            verify(&format!("{signed}.{}", base64url(&sign(signed.as_bytes()))), &keys)
        };
        assert_eq!(
            token("EdDSA", &|it| key.sign(SignatureAlgorithm::Ed25519, it).unwrap()).unwrap(),
            7
        );
        assert!(
            token("EdDSA", &|it| other.sign(SignatureAlgorithm::Ed25519, it).unwrap()).is_err()
        );
        assert!(token("none", &|_| Vec::new()).is_err());
        assert!(
            token("HS256", &|it| hmac(Digest::Sha256, key.public().bits(), it).unwrap()).is_err()
        );
    }
}
