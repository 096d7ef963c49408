use std::borrow::Cow;

use x509_parser::asn1_rs::{FromBer, Header, Length};

use super::tag;
use crate::pki::oid::Oid;
use crate::pki::{Error, Result, invalid};

/// Deeper than any PKI structure, and shallow enough for the stack.
const MAX_DEPTH: usize = 24;
const END_OF_CONTENTS: [u8; 2] = [0, 0];

/// One tag-length-value, still pointing at the bytes that it came from.
#[derive(Clone, Copy, Debug)]
pub struct Element<'a> {
    pub tag: u8,
    pub body: &'a [u8],
    pub raw: &'a [u8],
}

/// A cursor over consecutive elements. Each read names its field, so that errors do too.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn any(&mut self, field: &str) -> Result<Element<'a>> {
        if self.is_empty() {
            return Err(invalid(format!("the {field} is missing")));
        }
        let element = split(self.rest, 0)
            .ok_or_else(|| invalid(format!("the {field} is cut short or damaged")))?;
        self.rest = &self.rest[element.raw.len()..];
        Ok(element)
    }

    pub fn take(&mut self, tag: u8, field: &str) -> Result<Element<'a>> {
        let element = self.any(field)?;
        if element.tag == tag { Ok(element) } else { Err(wrong_type(field)) }
    }

    pub fn optional(&mut self, tag: u8, field: &str) -> Result<Option<Element<'a>>> {
        (self.rest.first() == Some(&tag)).then(|| self.any(field)).transpose()
    }

    pub fn sequence(&mut self, field: &str) -> Result<Reader<'a>> {
        Ok(self.take(tag::SEQUENCE, field)?.reader())
    }

    pub fn oid(&mut self, field: &str) -> Result<Oid> {
        self.take(tag::OID, field)?.oid(field)
    }

    /// A BIT STRING of whole bytes, as keys and signatures are.
    pub fn bit_string(&mut self, field: &str) -> Result<&'a [u8]> {
        match self.take(tag::BIT_STRING, field)?.body {
            [0, bytes @ ..] => Ok(bytes),
            _ => Err(invalid(format!("the {field} is not a whole number of bytes"))),
        }
    }

    /// Every remaining element.
    pub fn all(mut self, field: &str) -> Result<Vec<Element<'a>>> {
        let mut elements = Vec::new();
        while !self.is_empty() {
            elements.push(self.any(field)?);
        }
        Ok(elements)
    }

    pub fn finish(self, field: &str) -> Result<()> {
        if self.is_empty() {
            Ok(())
        } else {
            Err(invalid(format!("unexpected data follows the {field}")))
        }
    }
}

impl<'a> Element<'a> {
    /// The one element that `bytes` holds.
    pub fn parse(bytes: &'a [u8], field: &str) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let element = reader.any(field)?;
        reader.finish(field)?;
        Ok(element)
    }

    pub fn reader(&self) -> Reader<'a> {
        Reader::new(self.body)
    }

    pub fn sequence(&self, field: &str) -> Result<Reader<'a>> {
        if self.tag == tag::SEQUENCE { Ok(self.reader()) } else { Err(wrong_type(field)) }
    }

    pub fn oid(&self, field: &str) -> Result<Oid> {
        let mut arcs = self.body.split_inclusive(|byte| byte & 0x80 == 0);
        // A padded arc would be a second spelling of an OID, and could slip past a comparison.
        let canonical = arcs.all(|arc| arc[0] != 0x80 && arc[arc.len() - 1] & 0x80 == 0);
        if canonical && (1..=128).contains(&self.body.len()) {
            Ok(Oid::new(Cow::Owned(self.body.to_vec())))
        } else {
            Err(invalid(format!("the {field} is not a valid object identifier")))
        }
    }

    /// A small non-negative INTEGER. An empty one reads as zero, as old generators write it.
    pub fn small_integer(&self, field: &str) -> Result<u32> {
        if self.body.len() > 4 || self.body.first().is_some_and(|byte| byte & 0x80 != 0) {
            return Err(invalid(format!("the {field} is out of range")));
        }
        Ok(self.body.iter().fold(0, |value, &byte| value << 8 | u32::from(byte)))
    }

    /// The bytes of an OCTET STRING under any tag. BER may send them in pieces, which are joined.
    pub fn octets(&self, field: &str) -> Result<Vec<u8>> {
        let (mut bytes, mut pending) = (Vec::new(), vec![(*self, 0)]);
        while let Some((piece, depth)) = pending.pop() {
            if piece.tag & tag::CONSTRUCTED == 0 {
                bytes.extend_from_slice(piece.body);
            } else if depth < 4 {
                pending
                    .extend(piece.reader().all(field)?.into_iter().rev().map(|it| (it, depth + 1)));
            } else {
                return Err(invalid(format!("the {field} is nested too deeply")));
            }
        }
        Ok(bytes)
    }

    /// The text of any ASN.1 string type.
    pub fn text(&self) -> Option<String> {
        match self.tag {
            tag::UTF8_STRING => String::from_utf8(self.body.to_vec()).ok(),
            // Real generators put UTF-8 or Latin-1 in all of these, whatever the standard says.
            tag::PRINTABLE_STRING
            | tag::IA5_STRING
            | tag::TELETEX_STRING
            | tag::VISIBLE_STRING
            | tag::NUMERIC_STRING => Some(
                String::from_utf8(self.body.to_vec())
                    .unwrap_or_else(|_| self.body.iter().copied().map(char::from).collect()),
            ),
            tag::BMP_STRING => {
                let (units, []) = self.body.as_chunks() else { return None };
                let units = units.iter().copied().map(u16::from_be_bytes);
                char::decode_utf16(units).map(|unit| unit.ok()).collect()
            }
            tag::UNIVERSAL_STRING => {
                let (units, []) = self.body.as_chunks() else { return None };
                units.iter().map(|unit| char::from_u32(u32::from_be_bytes(*unit))).collect()
            }
            _ => None,
        }
    }
}

fn wrong_type(field: &str) -> Error {
    invalid(format!("the {field} has the wrong ASN.1 type"))
}

fn split(bytes: &[u8], depth: usize) -> Option<Element<'_>> {
    let (content, header) = Header::from_ber(bytes).ok()?;
    let (body, trailer) = match header.length() {
        Length::Definite(length) => (content.get(..length)?, 0),
        Length::Indefinite if depth < MAX_DEPTH => {
            let mut length = 0;
            while !content[length..].starts_with(&END_OF_CONTENTS) {
                length += split(&content[length..], depth + 1)?.raw.len();
            }
            (&content[..length], END_OF_CONTENTS.len())
        }
        Length::Indefinite => return None,
    };
    let end = bytes.len() - content.len() + body.len() + trailer;
    Some(Element { tag: bytes[0], body, raw: &bytes[..end] })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_context_element_does_not_end_an_indefinite_one() {
        let bytes = [0x30, 0x80, 0xa0, 0x00, 0x02, 0x01, 0x07, 0x00, 0x00];
        let parts = Element::parse(&bytes, "test").unwrap().reader().all("part").unwrap();
        assert_eq!(parts.iter().map(|part| part.tag).collect::<Vec<_>>(), [0xa0, 0x02]);
    }

    #[test]
    fn endless_nesting_is_refused() {
        let bytes = [[0x30, 0x80].repeat(5000), [0, 0].repeat(5000)].concat();
        assert!(Element::parse(&bytes, "test").is_err());
    }

    #[test]
    fn a_padded_oid_is_refused() {
        assert!(Reader::new(&[0x06, 0x04, 0x55, 0x04, 0x80, 0x03]).oid("test").is_err());
    }
}
