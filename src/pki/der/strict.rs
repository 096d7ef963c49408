//! Tells DER from BER.

use super::{Element, Reader, element, tag};

/// Whether `bytes` is one element in the only encoding that DER allows for it, at every depth.
pub fn is_strict(bytes: &[u8]) -> bool {
    Element::parse(bytes, "value").is_ok_and(|value| check(value, 0))
}

fn check(value: Element<'_>, depth: usize) -> bool {
    let is_universal = value.tag < 0x40;
    let content_is_sound = match (value.tag, value.body) {
        (tag::BOOLEAN, body) => matches!(body, [0 | 0xff]),
        (tag::NULL, body) => body.is_empty(),
        (tag::INTEGER | tag::ENUMERATED, body) => {
            !matches!(body, [] | [0, 0..0x80, ..] | [0xff, 0x80..=0xff, ..])
        }
        (tag::OID, _) => value.oid("value").is_ok(),
        (tag::PRINTABLE_STRING, body) => std::str::from_utf8(body).is_ok_and(super::is_printable),
        (tag::IA5_STRING | tag::VISIBLE_STRING, body) => body.is_ascii(),
        (tag::UTF8_STRING, body) => std::str::from_utf8(body).is_ok(),
        (tag::UTC_TIME, body) => is_time(&[b"20", body].concat()),
        (tag::GENERALIZED_TIME, body) => is_time(body),
        (tag, _) if tag & tag::CONSTRUCTED == 0 => true,
        (tag::SEQUENCE | tag::SET, body) => members_are_strict(body, depth),
        (_, body) => !is_universal && members_are_strict(body, depth),
    };
    // A tag number above 30 takes more bytes, which `element` does not write.
    content_is_sound
        && (value.tag & 0x1f == 0x1f || value.raw.len() == element(value.tag, value.body).len())
        && value.raw.get(1) != Some(&0x80)
}

fn members_are_strict(body: &[u8], depth: usize) -> bool {
    let members = Reader::new(body).all("member");
    depth < 32 && members.is_ok_and(|members| members.into_iter().all(|it| check(it, depth + 1)))
}

fn is_time(text: &[u8]) -> bool {
    let format = time::macros::format_description!("[year][month][day][hour][minute][second]Z");
    std::str::from_utf8(text).is_ok_and(|text| time::PrimitiveDateTime::parse(text, format).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ber_is_not_der() {
        for (encoded, expected) in [
            ("3006020100010100", true),
            ("308002010000 00", false),
            ("30810302 0100", false),
            ("30040202007f", false),
            ("3003010101", false),
            ("240304 0161", false),
            ("13015f", false),
            ("170d3939393939393939393939395a", false),
        ] {
            assert_eq!(
                is_strict(&hex::decode(encoded.replace(' ', "")).unwrap()),
                expected,
                "{encoded}"
            );
        }
    }
}
