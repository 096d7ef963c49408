//! Subjects, general names and name constraints, as x509v3_config(5) writes them.

use ipnet::IpNet;

use super::syntax::{Config, Item, Section, Text};
use super::{Result, asn1};
use crate::model::parse_network;
use crate::pki::general_name::GeneralName;
use crate::pki::name::{Attribute, Name};
use crate::pki::name_constraints::{NameConstraints, Subtree};
use crate::pki::oid::Oid;

/// In a `prompted` section that has `_default` entries, the plain entries are only the questions.
pub fn subject(config: &Config, section: &Section, prompted: bool) -> Result<Name> {
    let has_defaults = prompted && section.entries.iter().any(|it| it.key.ends_with("_default"));
    let mut name = Name::default();
    for entry in &section.entries {
        let key = match entry.key.strip_suffix("_default") {
            Some(key) if has_defaults => key,
            None if !has_defaults => &entry.key,
            _ => continue,
        };
        let (oid, joins_previous) = attribute_type(config, entry.name().part(key))?;
        let value = entry.whole()?;
        if value.word().is_empty() {
            continue;
        }
        let attribute = Attribute::new(oid, &value.literal());
        attribute.check().map_err(|error| value.error(error))?;
        match name.parts.last_mut().filter(|_| joins_previous) {
            Some(part) => part.push(attribute),
            None => name.parts.push(vec![attribute]),
        }
    }
    Ok(name)
}

/// `OU`, `1.OU` to repeat it, `+OU` to join the part before, or an OID.
fn attribute_type(config: &Config, key: Text<'_>) -> Result<(Oid, bool)> {
    let is_oid = key.word().bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let key = match key.split('.').filter(|_| !is_oid) {
        Some((name, number)) if number.number().is_ok() => name,
        Some((_, name)) => name,
        None => key,
    };
    let joined = key.word().strip_prefix('+');
    Ok((config.oid(joined.map_or(key, |name| key.part(name)))?, joined.is_some()))
}

pub fn general_name(config: &Config, item: Item<'_>) -> Result<GeneralName> {
    if let Some((kind, _)) = item.name.split('=') {
        let kind = kind.literal();
        return Err(item.name.error(format!("write {kind}: with a colon, not {kind}=")));
    }
    let name = unchecked_name(config, item)?.normalized();
    name.check().map_err(|error| item.name.error(error))?;
    Ok(name)
}

pub fn general_names(config: &Config, list: Text<'_>) -> Result<Vec<GeneralName>> {
    config.items(list)?.into_iter().map(|item| general_name(config, item)).collect()
}

fn unchecked_name(config: &Config, item: Item<'_>) -> Result<GeneralName> {
    let (kind, value) = (item.kind(), item.required()?);
    Ok(match kind.word().to_ascii_lowercase().as_str() {
        "dns" => GeneralName::Dns(value.literal()),
        "email" => GeneralName::Email(value.literal()),
        "uri" => GeneralName::Uri(value.literal()),
        "ip" => GeneralName::Ip(value.parse_with("an IP address", |text| text.parse().ok())?),
        "rid" => GeneralName::RegisteredId(config.oid(value)?),
        "dirname" => GeneralName::Directory(subject(config, config.follow(value)?, false)?),
        "othername" => {
            let parts = value.split(';');
            let (oid, content) =
                parts.ok_or_else(|| value.unexpected("of the form OID;TYPE:value"))?;
            GeneralName::other(config.oid(oid)?, &asn1::generate(config, content)?)
                .map_err(|error| value.error(error))?
        }
        _ => return Err(kind.unexpected("DNS, IP, email, URI, RID, dirName or otherName")),
    })
}

/// Splits `prefix;TYPE:value`, the form of access descriptions and name constraints.
pub fn prefixed<'a>(item: Item<'a>, example: &str) -> Result<(Text<'a>, Item<'a>)> {
    let parts = item.name.split(';');
    let (prefix, name) = parts.ok_or_else(|| item.name.unexpected(&format!("like {example}")))?;
    Ok((prefix, Item { name, ..item }))
}

pub fn constraints(config: &Config, list: Text<'_>) -> Result<NameConstraints> {
    let mut constraints = NameConstraints::default();
    for item in config.items(list)? {
        let (side, item) = prefixed(item, "permitted;DNS:example.com")?;
        let subtree = if item.kind().is("IP") {
            Subtree::Network(item.required()?.parse_with("a network", network)?)
        } else {
            Subtree::Name(unchecked_name(config, item)?)
        };
        match side.word() {
            "permitted" => constraints.permitted.push(subtree),
            "excluded" => constraints.excluded.push(subtree),
            _ => return Err(side.unexpected("permitted or excluded")),
        }
    }
    Ok(constraints)
}

/// OpenSSL writes the mask out; a prefix length is taken too.
fn network(text: &str) -> Option<IpNet> {
    parse_network(text).ok().or_else(|| {
        let (address, mask) = text.split_once('/')?;
        IpNet::with_netmask(address.parse().ok()?, mask.parse().ok()?).ok()
    })
}
