//! certificatePolicies, with CPS and user-notice qualifiers.

use super::syntax::{Config, Section, Text};
use super::{Error, Result, asn1};
use crate::pki::der::{self, tag};
use crate::pki::general_name::GeneralName;
use crate::pki::oid;

pub fn encode(config: &Config, list: Text<'_>) -> Result<Vec<u8>> {
    let (flags, pieces): (Vec<_>, Vec<_>) =
        list.pieces()?.into_iter().partition(|it| it.is("ia5org"));
    let organization_tag = if flags.is_empty() { tag::VISIBLE_STRING } else { tag::IA5_STRING };
    let policies = pieces.into_iter().map(|piece| {
        if piece.is_reference() {
            described(config, config.follow(piece)?, organization_tag)
        } else {
            Ok(der::sequence(&[&der::oid(&config.oid(piece)?)]))
        }
    });
    Ok(der::sequence_of(policies.collect::<Result<Vec<_>>>()?))
}

fn described(config: &Config, section: &Section, organization_tag: u8) -> Result<Vec<u8>> {
    let mut identifier = None;
    let mut qualifiers = Vec::new();
    for item in section.items()? {
        let value = item.required()?;
        let (kind, qualifier) = match item.kind().word() {
            "policyIdentifier" => {
                identifier = Some(config.oid(value)?);
                continue;
            }
            "CPS" => {
                GeneralName::Uri(value.literal()).check().map_err(|error| value.error(error))?;
                (oid::CPS_QUALIFIER, der::element(tag::IA5_STRING, value.literal().as_bytes()))
            }
            "userNotice" => {
                (oid::NOTICE_QUALIFIER, notice(config.follow(value)?, organization_tag)?)
            }
            _ => return Err(item.name.unexpected("policyIdentifier, CPS or userNotice")),
        };
        qualifiers.push(der::sequence(&[&der::oid(&kind), &qualifier]));
    }
    let missing = || Error::new(section.line, "this section has no policyIdentifier");
    let identifier = der::oid(&identifier.ok_or_else(missing)?);
    let qualifiers = (!qualifiers.is_empty()).then(|| der::sequence_of(qualifiers));
    Ok(der::sequence(&[&identifier, &qualifiers.unwrap_or_default()]))
}

fn notice(section: &Section, organization_tag: u8) -> Result<Vec<u8>> {
    let [mut organization, mut numbers, mut text] = [const { Vec::new() }; 3];
    for entry in &section.entries {
        let value = entry.whole()?;
        match entry.key.as_str() {
            "explicitText" => text = display_text(value)?,
            "organization" => {
                let ascii = value.parse_with("ASCII", |it| it.is_ascii().then(|| it.to_owned()))?;
                organization = der::element(organization_tag, ascii.as_bytes());
            }
            "noticeNumbers" => {
                let number = |piece: Text<'_>| Ok(der::integer(piece.number()?.into()));
                let all = value.pieces()?.into_iter().map(number).collect::<Result<Vec<_>>>()?;
                numbers = der::sequence_of(all);
            }
            _ => {
                return Err(entry.name().unexpected("explicitText, organization or noticeNumbers"));
            }
        }
    }
    if organization.is_empty() != numbers.is_empty() {
        return Err(Error::new(section.line, "organization and noticeNumbers go together"));
    }
    let reference = (!numbers.is_empty()).then(|| der::sequence(&[&organization, &numbers]));
    Ok(der::sequence(&[&reference.unwrap_or_default(), &text]))
}

/// Without a prefix the text is a UTF8String, as RFC 6818 recommends.
fn display_text(value: Text<'_>) -> Result<Vec<u8>> {
    if value.literal().chars().count() > 200 {
        return Err(value.error("explicitText is longer than 200 characters"));
    }
    let string = |tag, text: Text<'_>| der::element(tag, text.literal().as_bytes());
    Ok(match value.split(':') {
        Some((prefix, text)) if prefix.is("BMP") => asn1::bmp_string(&text.literal()),
        Some((prefix, text)) if prefix.is("VISIBLE") => string(tag::VISIBLE_STRING, text),
        Some((prefix, text)) if prefix.is("UTF8") => string(tag::UTF8_STRING, text),
        _ => string(tag::UTF8_STRING, value),
    })
}
