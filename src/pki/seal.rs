//! AES-256-GCM sealing of secrets at rest.

use openssl::symm::{Cipher, decrypt_aead, encrypt_aead};
use secrecy::{ExposeSecret, SecretBox, SecretSlice};

use super::{Result, random};

const FORMAT: u8 = 1;
const NONCE_LENGTH: usize = 12;
const TAG_LENGTH: usize = 16;

#[derive(Debug)]
pub struct SealingKey(SecretBox<[u8; 32]>);

impl SealingKey {
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(SecretBox::new(Box::new(bytes)))
    }

    /// `length of place || place || bare form`. The `place` names the row that will hold the result,
    /// so that a sealed value moved to another row does not open.
    pub fn seal(&self, place: &str, secret: &[u8]) -> Result<Vec<u8>> {
        let length =
            u16::try_from(place.len()).map_err(|_| super::invalid("the name is too long"))?;
        Ok([&length.to_be_bytes()[..], place.as_bytes(), &self.seal_bare(place, secret)?].concat())
    }

    /// `None` if the key or the place is wrong, or the value was changed.
    pub fn open(&self, place: &str, sealed: &[u8]) -> Option<SecretSlice<u8>> {
        self.open_bare(place, split(sealed)?.1)
    }

    /// The same secret in the same place, under another key.
    pub fn pass_on(&self, sealed: &[u8], next: &Self) -> Option<Vec<u8>> {
        let (place, bare) = split(sealed)?;
        next.seal(place, self.open_bare(place, bare)?.expose_secret()).ok()
    }

    /// `format || nonce || tag || ciphertext`, for a value that is handed out rather than stored.
    pub fn seal_bare(&self, place: &str, secret: &[u8]) -> Result<Vec<u8>> {
        let (key, nonce) = (self.0.expose_secret(), random::bytes::<NONCE_LENGTH>());
        let mut tag = [0; TAG_LENGTH];
        let cipher = Cipher::aes_256_gcm();
        let sealed = encrypt_aead(cipher, key, Some(&nonce), place.as_bytes(), secret, &mut tag)?;
        Ok([&[FORMAT][..], &nonce, &tag, &sealed].concat())
    }

    pub fn open_bare(&self, place: &str, sealed: &[u8]) -> Option<SecretSlice<u8>> {
        let (nonce, rest) = sealed.strip_prefix(&[FORMAT])?.split_at_checked(NONCE_LENGTH)?;
        let (tag, ciphertext) = rest.split_at_checked(TAG_LENGTH)?;
        let key = self.0.expose_secret();
        decrypt_aead(Cipher::aes_256_gcm(), key, Some(nonce), place.as_bytes(), ciphertext, tag)
            .ok()
            .map(SecretSlice::from)
    }
}

fn split(sealed: &[u8]) -> Option<(&str, &[u8])> {
    let (length, rest) = sealed.split_first_chunk()?;
    let (place, bare) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
    Some((std::str::from_utf8(place).ok()?, bare))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_value_opens_only_with_its_key_in_its_place() {
        let key = SealingKey::new(random::bytes());
        let sealed = key.seal("authority:ec", b"secret").unwrap();
        assert_eq!(key.open("authority:ec", &sealed).unwrap().expose_secret(), b"secret");
        assert!(key.open("authority:rsa", &sealed).is_none());
        assert!(SealingKey::new(random::bytes()).open("authority:ec", &sealed).is_none());
    }
}
