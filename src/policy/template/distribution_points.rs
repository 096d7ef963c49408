//! crlDistributionPoints and freshestCRL.

use super::syntax::{Config, Section, Text};
use super::{Result, names};
use crate::pki::der::{self, Element};
use crate::pki::general_name::GeneralName;

const REASONS: [&str; 9] = [
    "unused",
    "keyCompromise",
    "CACompromise",
    "affiliationChanged",
    "superseded",
    "cessationOfOperation",
    "certificateHold",
    "privilegeWithdrawn",
    "AACompromise",
];

/// Each item is a name, or the name of a section that describes one point in full.
pub fn encode(config: &Config, list: Text<'_>) -> Result<Vec<u8>> {
    let mut points = Vec::new();
    for item in config.items(list)? {
        let point = match item.value {
            None => described(config, config.follow(item.name)?)?,
            Some(_) => {
                let name = names::general_name(config, item)?;
                der::sequence(&[&der::explicit(0, &tagged_names(0, &[name]))])
            }
        };
        if !points.contains(&point) {
            points.push(point);
        }
    }
    Ok(der::sequence_of(points))
}

fn described(config: &Config, section: &Section) -> Result<Vec<u8>> {
    let [mut place, mut reasons, mut issuer] = [const { Vec::new() }; 3];
    for entry in &section.entries {
        let value = entry.whole()?;
        match entry.key.as_str() {
            "fullname" => {
                place = der::explicit(0, &tagged_names(0, &names::general_names(config, value)?));
            }
            "relativename" => {
                let name = names::subject(config, config.follow(value)?, false)?;
                let whole = name.to_der();
                let part = Element::parse(&whole, "name").ok().filter(|_| name.parts.len() == 1);
                let part =
                    part.ok_or_else(|| value.error("a relative name has exactly one part"))?;
                place = der::explicit(0, &der::implicit(1, part.body.to_vec()));
            }
            "reasons" => reasons = der::implicit(1, der::named_bits(value.named_bits(&REASONS)?)),
            "CRLissuer" => issuer = tagged_names(2, &names::general_names(config, value)?),
            _ => {
                return Err(entry
                    .name()
                    .unexpected("fullname, relativename, reasons or CRLissuer"));
            }
        }
    }
    if place.is_empty() && issuer.is_empty() {
        return Err(super::Error::new(section.line, "a distribution point needs a fullname"));
    }
    Ok(der::sequence(&[&place, &reasons, &issuer]))
}

fn tagged_names(number: u8, names: &[GeneralName]) -> Vec<u8> {
    der::implicit(number, der::sequence_of(names.iter().map(GeneralName::to_der)))
}
