//! Taking over a CA from the files that `[CA]` names.

use std::path::{Path, PathBuf};

use secrecy::{ExposeSecret, SecretSlice};

use crate::config::Settings;
use crate::model::Timestamp;
use crate::pki::certificate::Certificate;
use crate::pki::extension::KeyUsage;
use crate::pki::key_check;
use crate::pki::private_key::PrivateKey;
use crate::service::{Error, Result};
use crate::store::files;

pub fn root_key_path(settings: &Settings, stated: Option<PathBuf>) -> PathBuf {
    stated.unwrap_or_else(|| settings.ca.root_certificate.with_extension("key"))
}

/// The certificate, and its key if that is there too. `None` if neither file exists.
pub fn read(
    certificate_path: &Path,
    key_path: &Path,
    now: Timestamp,
) -> Result<Option<(Certificate, Option<PrivateKey>)>> {
    let key_file = files::read(key_path)?.map(SecretSlice::from);
    let Some(file) = files::read(certificate_path)? else {
        return match key_file {
            Some(_) => Err(refusal(key_path, format!("{} is missing", certificate_path.display()))),
            None => Ok(None),
        };
    };
    let certificates = Certificate::read_all(&file).map_err(|it| refusal(certificate_path, it))?;
    let key = key_file.map(|file| PrivateKey::read(file.expose_secret())).transpose();
    let key = key.map_err(|error| refusal(key_path, error))?;
    // The file may be a whole chain, in either order.
    let fits = |it: &Certificate| key.as_ref().is_none_or(|key| key.public().same_key(&it.key));
    let mismatch =
        || refusal(key_path, format!("it is not the key of {}", certificate_path.display()));
    let certificate = certificates.into_iter().find(fits).ok_or_else(mismatch)?;
    check(&certificate, now).map_err(|problem| refusal(certificate_path, problem))?;
    Ok(Some((certificate, key)))
}

pub fn refusal(path: &Path, problem: impl std::fmt::Display) -> Error {
    Error::Conflict(format!("cannot adopt {}: {problem}", path.display()))
}

fn check(certificate: &Certificate, now: Timestamp) -> Result<()> {
    key_check::check(&certificate.key)?;
    let usage = certificate.extensions.key_usage()?;
    if !certificate.is_ca() || usage.is_some_and(|it| !it.includes(KeyUsage::CERTIFICATE_SIGNING)) {
        return Err(Error::invalid("it is not a CA certificate"));
    }
    if !certificate.is_valid_at(now) {
        let (start, end) = (certificate.not_before, certificate.not_after);
        return Err(Error::invalid(format!("it is valid only from {start} to {end}")));
    }
    Ok(())
}
