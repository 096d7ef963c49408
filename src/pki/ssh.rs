//! Public keys as SSH writes them (RFC 4253 6.6, 4716, 5656, 8709).

use openssl::bn::{BigNumContext, BigNumRef};
use openssl::ec::PointConversionForm;

use super::key::{Curve, KeyKind, PublicKey};
use super::{Result, invalid, pem};

/// One line, for `authorized_keys`.
pub fn openssh(key: &PublicKey) -> Result<String> {
    let (name, blob) = blob(key)?;
    Ok(format!("{name} {}\n", pem::base64(&blob)))
}

pub fn rfc4716(key: &PublicKey) -> Result<String> {
    let lines = pem::base64_lines(&blob(key)?.1);
    Ok(format!("---- BEGIN SSH2 PUBLIC KEY ----\n{lines}---- END SSH2 PUBLIC KEY ----\n"))
}

fn blob(key: &PublicKey) -> Result<(String, Vec<u8>)> {
    let on_curve = |curve: &str| -> Result<_> {
        let (key, form) = (key.key.ec_key()?, PointConversionForm::UNCOMPRESSED);
        let point = key.public_key().to_bytes(key.group(), form, &mut *BigNumContext::new()?)?;
        Ok((format!("ecdsa-sha2-{curve}"), vec![curve.into(), point]))
    };
    let (name, fields) = match key.kind() {
        KeyKind::Rsa(_) => {
            let rsa = key.key.rsa()?;
            ("ssh-rsa".into(), vec![positive(rsa.e()), positive(rsa.n())])
        }
        KeyKind::Ec(Curve::P256) => on_curve("nistp256")?,
        KeyKind::Ec(Curve::P384) => on_curve("nistp384")?,
        KeyKind::Ec(Curve::P521) => on_curve("nistp521")?,
        KeyKind::Ed25519 => ("ssh-ed25519".into(), vec![key.bits().to_vec()]),
        other => return Err(invalid(format!("SSH has no form for {other} keys"))),
    };
    let fields = [name.as_bytes()].into_iter().chain(fields.iter().map(Vec::as_slice));
    let blob = fields.flat_map(|it| [&(it.len() as u32).to_be_bytes(), it].concat()).collect();
    Ok((name, blob))
}

fn positive(number: &BigNumRef) -> Vec<u8> {
    let sign = (number.num_bits() % 8 == 0).then_some(0);
    sign.into_iter().chain(number.to_vec()).collect()
}
