//! The names that a tenant's authority may certify, as an administrator writes them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::parse_network;
use crate::pki::general_name::GeneralName;
use crate::pki::name_constraints::{NameConstraints, Subtree};

/// Each entry is `example.com` (it and all below), `.example.com` (only below), a network,
/// `email:example.com` or `URI:.example.com`. Once anything is permitted, all else is refused.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Confinement {
    pub permitted: Vec<String>,
    pub excluded: Vec<String>,
}

impl Confinement {
    /// `None` if nothing is confined.
    pub fn to_constraints(&self) -> Result<Option<NameConstraints>, String> {
        if self.permitted.len() + self.excluded.len() > 200 {
            return Err("there may be at most 200 name constraints".into());
        }
        let parse = |entries: &[String]| {
            entries.iter().map(|entry| subtree(entry.trim())).collect::<Result<Vec<_>, _>>()
        };
        let constraints = NameConstraints {
            permitted: parse(&self.permitted)?,
            excluded: parse(&self.excluded)?,
        };
        Ok((constraints != NameConstraints::default()).then_some(constraints))
    }
}

impl From<NameConstraints> for Confinement {
    fn from(constraints: NameConstraints) -> Self {
        let written = |trees: Vec<Subtree>| trees.iter().map(ToString::to_string).collect();
        Self { permitted: written(constraints.permitted), excluded: written(constraints.excluded) }
    }
}

fn subtree(entry: &str) -> Result<Subtree, String> {
    if let Ok(network) = parse_network(entry) {
        return Ok(Subtree::Network(network));
    }
    let (kind, value) = entry.split_once(':').unwrap_or(("DNS", entry));
    let value =
        value.to_ascii_lowercase().replacen("*.", ".", usize::from(value.starts_with("*.")));
    let is_host =
        GeneralName::Dns(value.strip_prefix('.').unwrap_or(&value).to_owned()).check().is_ok()
            && !value.contains('*');
    match kind.to_ascii_uppercase().as_str() {
        "IP" => parse_network(&value).map(Subtree::Network),
        "DNS" if is_host => Ok(Subtree::Name(GeneralName::Dns(value))),
        "EMAIL" if is_host => Ok(Subtree::Name(GeneralName::Email(value))),
        "URI" if is_host => Ok(Subtree::Name(GeneralName::Uri(value))),
        _ => Err(format!(
            "{entry:?} is not like example.com, 10.0.0.0/8, email:example.com or URI:example.com"
        )),
    }
}
