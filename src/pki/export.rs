//! Private keys in the forms that other software asks for.

use openssl::cipher_ctx::{CipherCtx, CipherCtxFlags};
use openssl::hash::MessageDigest;
use openssl::md::Md;
use openssl::nid::Nid;
use openssl::pkcs5::pbkdf2_hmac;
use openssl::pkcs12::Pkcs12;
use openssl::pkey_ctx::PkeyCtx;
use openssl::rsa::Padding;
use openssl::stack::Stack;
use openssl::symm::{self, Cipher};
use openssl::x509::X509;
use secrecy::{ExposeSecret, SecretSlice, SecretString};

use super::certificate::Certificate;
use super::key::{KeyKind, PublicKey};
use super::private_key::PrivateKey;
use super::{Result, der, invalid, oid, random};

/// PKCS#12 runs three derivations, and .NET refuses a file whose rounds pass 600,000 in all.
const PKCS12_ROUNDS: u32 = 100_000;
const PKCS8_ROUNDS: u32 = 600_000;

/// PKCS#1 or SEC1, with the label of its PEM block.
pub fn traditional(key: &PrivateKey) -> Result<(&'static str, SecretSlice<u8>)> {
    let (label, der) = match key.public().kind() {
        KeyKind::Rsa(_) => ("RSA PRIVATE KEY", key.key.rsa()?.private_key_to_der()?),
        KeyKind::Ec(_) => ("EC PRIVATE KEY", key.key.ec_key()?.private_key_to_der()?),
        other => return Err(invalid(format!("{other} keys have no traditional form; use PKCS#8"))),
    };
    Ok((label, der.into()))
}

/// PBES2 (RFC 8018) with AES-256. It is framed here because OpenSSL's own call fixes the work at
/// 2048 rounds. Slow: call it off the async runtime.
pub fn encrypted_pkcs8(key: &PrivateKey, password: &SecretString) -> Result<Vec<u8>> {
    let (salt, iv, mut secret) = (random::bytes::<16>(), random::bytes::<16>(), [0; 32]);
    let (password, rounds) = (usable(password)?.as_bytes(), PKCS8_ROUNDS as usize);
    pbkdf2_hmac(password, &salt, rounds, MessageDigest::sha256(), &mut secret)?;
    let plain = key.to_pkcs8()?;
    let sealed = symm::encrypt(Cipher::aes_256_cbc(), &secret, Some(&iv), plain.expose_secret())?;
    let algorithm = |kind, parameters: &[u8]| der::sequence(&[&der::oid(&kind), parameters]);
    let derivation = der::sequence(&[
        &der::octet_string(&salt),
        &der::integer(PKCS8_ROUNDS.into()),
        &algorithm(oid::HMAC_SHA256, &der::NULL),
    ]);
    let scheme = der::sequence(&[
        &algorithm(oid::PBKDF2, &derivation),
        &algorithm(oid::AES_256_CBC, &der::octet_string(&iv)),
    ]);
    Ok(der::sequence(&[&algorithm(oid::PBES2, &scheme), &der::octet_string(&sealed)]))
}

/// `chain` begins with the key's own certificate. The legacy form, 3DES and SHA-1, is for readers
/// that know no AES. Slow: call it off the async runtime.
pub fn pkcs12(
    name: &str,
    key: &PrivateKey,
    chain: &[Certificate],
    password: &SecretString,
    legacy: bool,
) -> Result<Vec<u8>> {
    let (own, above) = chain.split_first().ok_or_else(|| invalid("there is no certificate"))?;
    let (cipher, digest) = match legacy {
        true => (Nid::PBE_WITHSHA1AND3_KEY_TRIPLEDES_CBC, MessageDigest::sha1()),
        false => (Nid::AES_256_CBC, MessageDigest::sha256()),
    };
    let mut issuers = Stack::new()?;
    for issuer in above {
        issuers.push(X509::from_der(&issuer.der)?)?;
    }
    let (mut file, own) = (Pkcs12::builder(), X509::from_der(&own.der)?);
    file.name(&name.replace('\0', "")).pkey(&key.key).cert(&own).ca(issuers);
    file.key_algorithm(cipher).cert_algorithm(cipher).mac_md(digest);
    file.key_iter(PKCS12_ROUNDS).mac_iter(PKCS12_ROUNDS);
    Ok(file.build2(usable(password)?)?.to_der()?)
}

/// CKM_RSA_AES_KEY_WRAP, as key stores take a key in: an AES key under RSA-OAEP, then the PKCS#8
/// under that by RFC 5649.
pub fn wrapped(key: &PrivateKey, recipient: &PublicKey) -> Result<Vec<u8>> {
    let (secret, mut wrapped) = (random::bytes::<32>(), Vec::new());
    let mut rsa = PkeyCtx::new(&recipient.key)?;
    rsa.encrypt_init()?;
    rsa.set_rsa_padding(Padding::PKCS1_OAEP)?;
    rsa.set_rsa_oaep_md(Md::sha256())?;
    rsa.set_rsa_mgf1_md(Md::sha256())?;
    rsa.encrypt_to_vec(&secret, &mut wrapped)?;
    let (mut aes, plain) = (CipherCtx::new()?, key.to_pkcs8()?);
    aes.set_flags(CipherCtxFlags::FLAG_WRAP_ALLOW);
    aes.encrypt_init(Some(openssl::cipher::Cipher::aes_256_wrap_pad()), Some(&secret), None)?;
    let mut sealed = vec![0; plain.expose_secret().len() + 32];
    let length = aes.cipher_update(plain.expose_secret(), Some(&mut sealed))?;
    Ok([&wrapped, &sealed[..length]].concat())
}

/// OpenSSL takes a password as a C string of limited length.
pub fn usable(password: &SecretString) -> Result<&str> {
    let text = password.expose_secret();
    if text.len() > 1000 || text.contains('\0') {
        return Err(invalid("the password is longer than 1000 bytes, or has a NUL"));
    }
    Ok(text)
}
