//! The `TYPE:value` notation of ASN1_generate_nconf(3), for custom extensions and otherNames.

use super::Result;
use super::syntax::{Config, Text};
use crate::pki::der::{self, tag};

const MAX_DEPTH: usize = 12;
const MAX_MODIFIERS: usize = 20;

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Text,
    Hex,
    BitList,
}

enum Wrapper {
    Explicit(u8),
    Implicit(u8),
    Universal(u8),
}

pub fn generate(config: &Config, text: Text<'_>) -> Result<Vec<u8>> {
    nested(config, text, 0)
}

fn nested(config: &Config, mut text: Text<'_>, depth: usize) -> Result<Vec<u8>> {
    if depth > MAX_DEPTH {
        return Err(text.error("the structure is nested too deeply, or contains itself"));
    }
    let mut format = Format::Text;
    let mut wrappers = Vec::new();
    // Modifiers end at a comma. The value does not: it may contain commas.
    while let Some((modifier, rest)) = text.split(',').filter(|_| wrappers.len() < MAX_MODIFIERS) {
        let item = modifier.item();
        match item.name.word().to_ascii_uppercase().as_str() {
            "EXPLICIT" | "EXP" => {
                wrappers.push(Wrapper::Explicit(class_and_number(item.required()?)?))
            }
            "IMPLICIT" | "IMP" => {
                wrappers.push(Wrapper::Implicit(class_and_number(item.required()?)?))
            }
            "OCTWRAP" => wrappers.push(Wrapper::Universal(tag::OCTET_STRING)),
            "BITWRAP" => wrappers.push(Wrapper::Universal(tag::BIT_STRING)),
            "SEQWRAP" => wrappers.push(Wrapper::Universal(tag::SEQUENCE)),
            "SETWRAP" => wrappers.push(Wrapper::Universal(tag::SET)),
            "FORMAT" | "FORM" => format = parse_format(item.required()?)?,
            _ => break,
        }
        text = rest;
    }
    let item = text.item();
    let inner = value(config, item.name, item.value.unwrap_or(text.part("")), format, depth)?;
    if inner.len() > super::MAX_TEMPLATE_BYTES {
        return Err(text.error("the structure is larger than 64 KiB"));
    }
    Ok(wrappers.into_iter().rev().fold(inner, |mut inner, wrapper| match wrapper {
        Wrapper::Explicit(tag) => der::element(tag | tag::CONSTRUCTED, &inner),
        Wrapper::Universal(tag::BIT_STRING) => der::bit_string(&inner),
        Wrapper::Universal(tag) => der::element(tag, &inner),
        Wrapper::Implicit(tag) => {
            inner[0] = tag | inner[0] & tag::CONSTRUCTED;
            inner
        }
    }))
}

fn value(
    config: &Config,
    kind: Text<'_>,
    value: Text<'_>,
    format: Format,
    depth: usize,
) -> Result<Vec<u8>> {
    let bytes = || if format == Format::Hex { value.hex() } else { Ok(value.literal().into()) };
    let string = |tag, expected: &str, fits: fn(&str) -> bool| {
        value.parse_with(expected, |text| fits(text).then(|| der::element(tag, text.as_bytes())))
    };
    let members = || -> Result<Vec<Vec<u8>>> {
        if value.word().is_empty() {
            return Ok(Vec::new());
        }
        let entries = config.follow(value)?.entries.iter();
        entries.map(|entry| nested(config, entry.whole()?, depth + 1)).collect()
    };
    match kind.word().to_ascii_uppercase().as_str() {
        "BOOLEAN" | "BOOL" => Ok(der::boolean(value.flag()?)),
        "NULL" => Ok(der::NULL.to_vec()),
        "INTEGER" | "INT" => value.parse_with("an integer", integer),
        "ENUMERATED" | "ENUM" => {
            let integer = value.parse_with("an integer", integer)?;
            Ok([&[tag::ENUMERATED], &integer[1..]].concat())
        }
        "OBJECT" | "OID" => Ok(der::oid(&config.oid(value)?)),
        "UTCTIME" | "UTC" => string(tag::UTC_TIME, "like 300131120000Z", |it| is_time(it, 12)),
        "GENERALIZEDTIME" | "GENTIME" => {
            string(tag::GENERALIZED_TIME, "like 20300131120000Z", |it| is_time(it, 14))
        }
        "OCTETSTRING" | "OCT" => Ok(der::octet_string(&bytes()?)),
        "BITSTRING" | "BITSTR" if format == Format::BitList => {
            let bit = |it: Text<'_>| {
                it.parse_with("a bit below 32", |n| 1u32.checked_shl(n.parse().ok()?))
            };
            let bits = value.pieces()?.into_iter().try_fold(0, |bits, it| Ok(bits | bit(it)?))?;
            Ok(der::named_bits(bits))
        }
        "BITSTRING" | "BITSTR" => Ok(der::bit_string(&bytes()?)),
        "UTF8STRING" | "UTF8" => string(tag::UTF8_STRING, "text", |_| true),
        "IA5STRING" | "IA5" => string(tag::IA5_STRING, "ASCII", str::is_ascii),
        "VISIBLESTRING" | "VISIBLE" => string(tag::VISIBLE_STRING, "ASCII", str::is_ascii),
        "GENERALSTRING" | "GENSTR" => string(tag::GENERAL_STRING, "ASCII", str::is_ascii),
        "TELETEXSTRING" | "T61STRING" | "T61" => {
            string(tag::TELETEX_STRING, "ASCII", str::is_ascii)
        }
        "PRINTABLESTRING" | "PRINTABLE" => {
            string(tag::PRINTABLE_STRING, "a PrintableString", der::is_printable)
        }
        "NUMERICSTRING" | "NUMERIC" => string(tag::NUMERIC_STRING, "digits", |text| {
            text.bytes().all(|byte| byte.is_ascii_digit() || byte == b' ')
        }),
        "BMPSTRING" | "BMP" => Ok(bmp_string(&value.literal())),
        "UNIVERSALSTRING" | "UNIV" => {
            let units: Vec<_> =
                value.literal().chars().map(|c| u32::from(c).to_be_bytes()).collect();
            Ok(der::constructed(tag::UNIVERSAL_STRING, &units))
        }
        "SEQUENCE" | "SEQ" => Ok(der::sequence_of(members()?)),
        "SET" => Ok(der::set_of(members()?)),
        _ => Err(kind.unexpected("an ASN.1 type such as UTF8String, INTEGER or SEQUENCE")),
    }
}

pub fn bmp_string(text: &str) -> Vec<u8> {
    der::constructed(
        tag::BMP_STRING,
        &text.encode_utf16().map(u16::to_be_bytes).collect::<Vec<_>>(),
    )
}

fn integer(text: &str) -> Option<Vec<u8>> {
    use x509_parser::num_bigint::BigInt;
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let hex = digits.strip_prefix("0x").or_else(|| digits.strip_prefix("0X"));
    let magnitude = BigInt::parse_bytes(hex.unwrap_or(digits).as_bytes(), hex.map_or(10, |_| 16))?;
    Some(der::element(tag::INTEGER, &(magnitude * BigInt::from(sign)).to_signed_bytes_be()))
}

fn is_time(text: &str, digits: usize) -> bool {
    text.strip_suffix('Z').is_some_and(|it| it.len() == digits && it.parse::<u64>().is_ok())
}

fn parse_format(text: Text<'_>) -> Result<Format> {
    text.parse_with("ASCII, UTF8, HEX or BITLIST", |word| match word {
        "ASCII" | "UTF8" => Some(Format::Text),
        "HEX" => Some(Format::Hex),
        "BITLIST" => Some(Format::BitList),
        _ => None,
    })
}

/// `3` is context-specific; a letter after the number chooses another class.
fn class_and_number(text: Text<'_>) -> Result<u8> {
    text.parse_with("a tag number from 0 to 30", |text| {
        let digits = text.trim_end_matches(['U', 'A', 'C', 'P']);
        let class = match &text[digits.len()..] {
            "U" => 0x00,
            "A" => 0x40,
            "C" | "" => 0x80,
            "P" => 0xc0,
            _ => return None,
        };
        digits.parse::<u8>().ok().filter(|&number| number < 31).map(|number| class | number)
    })
}
