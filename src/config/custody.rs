//! Where authorities' keys can be kept: `[VAULT]` and `[PKCS11]`.

use std::path::PathBuf;

use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::source::Source;
use super::{Environment, Error, Mode};
use crate::model::Period;

#[derive(Clone, Copy, Debug, PartialEq, strum::Display, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Engine {
    Pki,
    Transit,
}

/// Read even when it is off, because `chancery vault setup` runs before it is switched on.
#[derive(Clone, Debug)]
pub struct Vault {
    pub enabled: bool,
    pub engine: Engine,
    pub address: Url,
    pub namespace: Option<String>,
    pub token: Option<SecretString>,
    /// The role id and the secret id.
    pub app_role: Option<(SecretString, SecretString)>,
    pub ca_certificates: Option<PathBuf>,
    pub verifies_tls: bool,
    pub timeout: Period,
    pub attempts: u32,
    pub transit_path: String,
    pki_ec_path: String,
    pki_rsa_path: String,
    pub role_default: String,
    pub role_est: String,
    pub role_scep: String,
    pub wraps_master_key: bool,
}

#[derive(Clone, Debug)]
pub struct Pkcs11 {
    pub module: PathBuf,
    pub token_label: String,
    pub pin: SecretString,
}

impl Vault {
    /// Vault's own variables count as ours.
    pub(super) fn with_usual_variables(environment: &Environment) -> Environment {
        let mut environment = environment.clone();
        for (theirs, ours) in
            [("ADDR", "ADDRESS"), ("ROLE_ID", "ROLE_ID"), ("SECRET_ID", "SECRET_ID")]
        {
            if let Some(value) =
                environment.get(&format!("VAULT_{theirs}")).filter(|it| !it.is_empty()).cloned()
            {
                environment.entry(format!("CHANCERY_VAULT_{ours}")).or_insert(value);
            }
        }
        environment
    }

    pub(super) fn read(source: &mut Source<'_>) -> Result<Self, Error> {
        source.enter("VAULT");
        let enabled = source.enabled(false)?;
        let vault = Self {
            enabled,
            engine: source.choice("engine", "pki")?,
            address: source.with("address", "https://127.0.0.1:8200", |text| {
                let url =
                    Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
                url.ok_or_else(|| format!("{text:?} is not an http or https URL"))
            })?,
            namespace: Some(path(source, "namespace", "")?).filter(|it| !it.is_empty()),
            token: source.secret("token")?,
            app_role: source.secret("role_id")?.zip(source.secret("secret_id")?),
            ca_certificates: source.optional_path("ca_cert_path")?,
            verifies_tls: source.flag("verify_ssl", true)?,
            // PKISquire writes a bare number of seconds.
            timeout: source.with("timeout", "30s", |text| {
                text.parse().or_else(|_| format!("{text}s").parse())
            })?,
            attempts: source.number("retry_attempts", 3, 0..=10)?.max(1),
            transit_path: path(source, "transit_path", "transit")?,
            pki_ec_path: path(source, "pki_ec_path", "pki-subca-ec")?,
            pki_rsa_path: path(source, "pki_rsa_path", "pki-subca-rsa")?,
            role_default: path(source, "role_default", "server-cert")?,
            role_est: path(source, "role_est", "est-enrollment")?,
            role_scep: path(source, "role_scep", "scep-enrollment")?,
            wraps_master_key: source.flag("wrap_master_key", false)?,
        };
        if vault
            .token
            .as_ref()
            .is_some_and(|it| !it.expose_secret().bytes().all(|byte| byte.is_ascii_graphic()))
        {
            return Err(source.error("token", "it may have no spaces, and only ASCII"));
        } else if vault.wraps_master_key && !enabled {
            return Err(source.error("wrap_master_key", "it needs enabled = true"));
        }
        Ok(vault)
    }

    pub fn pki_path(&self, mode: Mode) -> &str {
        match mode {
            Mode::Ec => &self.pki_ec_path,
            Mode::Rsa => &self.pki_rsa_path,
        }
    }

    pub fn uses(&self, engine: Engine) -> bool {
        self.enabled && self.engine == engine
    }
}

impl Pkcs11 {
    pub(super) fn read(source: &mut Source<'_>) -> Result<Option<Self>, Error> {
        source.enter("PKCS11");
        let module = source.optional_path("module")?;
        match (module, source.optional("token_label")?, source.secret("pin")?) {
            (None, ..) => Ok(None),
            (Some(module), Some(token_label), Some(pin)) => {
                Ok(Some(Self { module, token_label, pin }))
            }
            _ => Err(source.error("module", "it needs token_label and pin too")),
        }
    }
}

/// These go into URLs, headers and Vault's policy language.
fn path(source: &mut Source<'_>, key: &'static str, default: &str) -> Result<String, Error> {
    source.with(key, default, |text| {
        let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
        is_plain
            .then(|| text.trim_matches('/').to_owned())
            .ok_or("it may contain only letters, digits and - _ . /")
    })
}
