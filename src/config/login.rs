//! `[LDAP]` and `[OIDC]`: logins that someone else checks.

use std::path::PathBuf;

use secrecy::SecretString;
use strum::{Display, EnumString, VariantNames};
use url::Url;

use super::Error;
use super::source::Source;
use crate::model::{DEFAULT_TENANT, Period, Role, parse_word};

const USER_FILTER: &str = "(|(uid={username})(sAMAccountName={username})(userPrincipalName={username})(mail={username})(cn={username}))";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum LdapTls {
    StartTls,
    Ldaps,
    None,
}

#[derive(Debug)]
pub struct Ldap {
    pub host: String,
    pub port: u16,
    pub tls: LdapTls,
    pub ca_certificates: Option<PathBuf>,
    pub base_dn: String,
    pub people_dn: Option<String>,
    /// The DN and password that search.
    pub service_account: Option<(String, SecretString)>,
    pub user_filter: String,
    pub nested_groups: bool,
    pub group_roles: Vec<GroupRole>,
    pub timeout: Period,
}

#[derive(Debug)]
pub struct Oidc {
    /// On the login button.
    pub name: String,
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Option<SecretString>,
    pub ca_certificates: Option<PathBuf>,
    pub redirect_url: Option<String>,
    pub scopes: String,
    pub username_claim: String,
    pub groups_claim: String,
    pub group_roles: Vec<GroupRole>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct GroupRole {
    /// `*` is everyone.
    pub group: String,
    pub role: Role,
    pub tenant: String,
}

impl Ldap {
    pub(super) fn read(source: &mut Source<'_>) -> Result<Option<Self>, Error> {
        source.enter("LDAP");
        let enabled = source.enabled(source.is_stated("ldap_host"))?;
        let host = source.optional("ldap_host")?.unwrap_or_default();
        // People paste a URL here.
        let url = Url::parse(&host).ok().filter(|url| url.scheme().starts_with("ldap"));
        let is_ldaps = url.as_ref().is_some_and(|url| url.scheme() == "ldaps");
        let tls = source.choice("tls", if is_ldaps { "ldaps" } else { "starttls" })?;
        let usual_port = url.as_ref().and_then(Url::port).unwrap_or(if tls == LdapTls::Ldaps {
            636
        } else {
            389
        });
        let port = source.number("ldap_port", usual_port, 1..=u16::MAX)?;
        let (base_dn, people_dn) = (source.optional("base_dn")?, source.optional("people_dn")?);
        let (admin_dn, admin_password) =
            (source.optional("admin_dn")?, source.secret("admin_password")?);
        if enabled && admin_dn.is_some() && admin_password.is_none() {
            return Err(source.error("admin_dn", "admin_password must be set too"));
        }
        let ldap = Self {
            host: url.as_ref().and_then(Url::host_str).map_or(host.clone(), str::to_owned),
            port,
            tls,
            ca_certificates: source.optional_path("ca_cert_path")?,
            base_dn: base_dn.or(people_dn.clone()).unwrap_or_default(),
            people_dn,
            service_account: admin_dn.zip(admin_password),
            user_filter: source.with("user_filter", USER_FILTER, user_filter)?,
            nested_groups: source.flag("nested_groups", false)?,
            group_roles: source.with("group_roles", "", group_roles)?,
            timeout: source.value("timeout", "10s")?,
        };
        if enabled {
            require(source, &[("ldap_host", &ldap.host), ("base_dn", &ldap.base_dn)])?;
        }
        Ok(enabled.then_some(ldap))
    }
}

impl Oidc {
    pub(super) fn read(source: &mut Source<'_>) -> Result<Option<Self>, Error> {
        source.enter("OIDC");
        let enabled = source.enabled(source.is_stated("issuer"))?;
        let oidc = Self {
            name: source.value("name", "single sign-on")?,
            issuer: source.with("issuer", "", |text| match Url::parse(text) {
                _ if text.is_empty() => Ok(String::new()),
                Ok(url) if is_protected(&url) => Ok(text.to_owned()),
                _ => Err(format!("{text:?} is not an https URL")),
            })?,
            client_id: source.value("client_id", "")?,
            client_secret: source.secret("client_secret")?,
            ca_certificates: source.optional_path("ca_cert_path")?,
            redirect_url: source.optional("redirect_url")?,
            scopes: source.value("scopes", "openid profile email")?,
            username_claim: source.value("username_claim", "preferred_username")?,
            groups_claim: source.value("groups_claim", "groups")?,
            group_roles: source.with("group_roles", "", group_roles)?,
        };
        if enabled {
            require(source, &[("issuer", &oidc.issuer), ("client_id", &oidc.client_id)])?;
        }
        Ok(enabled.then_some(oidc))
    }
}

/// Whether nobody on the network can read what is sent there.
pub fn is_protected(url: &Url) -> bool {
    url.scheme() == "https"
        || url.scheme() == "http"
            && matches!(url.host_str(), Some("127.0.0.1" | "[::1]" | "localhost"))
}

fn require(source: &Source<'_>, values: &[(&str, &str)]) -> Result<(), Error> {
    let missing = values.iter().find(|(_, value)| value.is_empty());
    missing.map_or(Ok(()), |(key, _)| Err(source.error(key, "this must be set")))
}

fn user_filter(text: &str) -> Result<String, String> {
    let filter = text.replace("%s", "{username}");
    if filter.contains("{username}")
        && ldap3::parse_filter(filter.replace("{username}", "a")).is_ok()
    {
        Ok(filter)
    } else {
        Err(format!("{text:?} is not an LDAP filter with {{username}} in it"))
    }
}

/// `GROUP => role` or `GROUP => role@tenant`, one to a line or with `;` between.
fn group_roles(text: &str) -> Result<Vec<GroupRole>, String> {
    let entries = text.split([';', '\n']).map(str::trim).filter(|entry| !entry.is_empty());
    let parse = |entry: &str| {
        let parts = entry.rsplit_once("=>").or_else(|| entry.rsplit_once(':'));
        let (group, grant) =
            parts.ok_or_else(|| format!("{entry:?} is not like GROUP => role@tenant"))?;
        let (role, tenant) = grant.split_once('@').unwrap_or((grant, DEFAULT_TENANT));
        let (role, tenant) = (parse_word(role)?, tenant.trim().to_ascii_lowercase());
        if role == Role::Admin && tenant != DEFAULT_TENANT {
            return Err("an admin runs the whole server; use manager for one tenant".to_owned());
        }
        Ok(GroupRole { group: group.trim().to_owned(), role, tenant })
    };
    entries.map(parse).collect()
}
