//! The OpenSSL that is compiled in.

use std::sync::LazyLock;

use openssl::provider::Provider;
use openssl::version;

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct Library {
    pub version: &'static str,
    pub built_on: &'static str,
    pub platform: &'static str,
    pub providers: Vec<&'static str>,
}

pub fn describe() -> Library {
    let value = |line: &'static str| line.split_once(": ").map_or(line, |(_, value)| value);
    Library {
        version: version::version(),
        built_on: value(version::built_on()),
        platform: value(version::platform()),
        providers: ["default"]
            .into_iter()
            .chain(has_legacy_provider().then_some("legacy"))
            .collect(),
    }
}

/// Loads it on first use. Windows and Java long wrote PKCS#12 with RC2, which only it has.
pub(super) fn has_legacy_provider() -> bool {
    static LEGACY: LazyLock<Option<Provider>> =
        LazyLock::new(|| Provider::try_load(None, "legacy", true).ok());
    LEGACY.is_some()
}
