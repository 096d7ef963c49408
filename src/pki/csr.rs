//! PKCS#10 certificate signing requests (RFC 2986).

use std::fmt;

use super::der::{Element, tag};
use super::digest::Digest;
use super::extension::Extensions;
use super::general_name::GeneralName;
use super::input::{self, Kind};
use super::key::PublicKey;
use super::name::Name;
use super::signature::Signed;
use super::{Error, Result, invalid, oid};

pub const MAX_CSR_BYTES: usize = 64 * 1024;

/// A request whose signature has verified.
#[derive(Clone)]
pub struct Csr {
    der: Vec<u8>,
    subject: Name,
    key: PublicKey,
    extensions: Extensions,
    alt_names: Vec<GeneralName>,
    digest: Option<Digest>,
}

impl Csr {
    /// Reads a request from a file in any form.
    pub fn read(file: &[u8]) -> Result<Self> {
        if file.len() > MAX_CSR_BYTES {
            return Err(invalid("the CSR is larger than 64 KiB"));
        }
        Self::from_der(input::one(file, Kind::Csr)?)
    }

    pub fn from_der(der: Vec<u8>) -> Result<Self> {
        Self::parse(der).map_err(|error| match error {
            Error::Invalid(problem) => invalid(format!("the CSR cannot be used: {problem}")),
            other => other,
        })
    }

    #[cfg(test)]
    pub fn create(
        key: &super::private_key::PrivateKey,
        subject: &Name,
        extensions: &Extensions,
        digest: Digest,
    ) -> Result<Self> {
        use super::der;
        let requested = extensions.iter().next().map(|_| {
            der::sequence(&[
                &der::oid(&oid::EXTENSION_REQUEST),
                &der::set_of([extensions.to_der()]),
            ])
        });
        let content = der::sequence(&[
            &der::integer(0),
            &subject.to_der(),
            key.public().spki(),
            &der::explicit(0, &requested.unwrap_or_default()),
        ]);
        let algorithm = super::signature::SignatureAlgorithm::for_key(key.public().kind(), digest);
        Self::from_der(algorithm.envelope(&content, &key.sign(algorithm, &content)?))
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn subject(&self) -> &Name {
        &self.subject
    }

    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    pub fn extensions(&self) -> &Extensions {
        &self.extensions
    }

    pub fn alt_names(&self) -> &[GeneralName] {
        &self.alt_names
    }

    /// The hash of the request's own signature.
    pub fn digest(&self) -> Option<Digest> {
        self.digest
    }

    fn parse(der: Vec<u8>) -> Result<Self> {
        let signed = Signed::parse(&der, "request")?;
        let mut fields = signed.content.reader();
        // Only version 0 exists, yet generators write nothing, 1 or 2 for the same structure.
        let version = fields.take(tag::INTEGER, "version")?.small_integer("version")?;
        if version > 2 {
            return Err(invalid(format!("the version is {version}, and should be 0")));
        }
        let subject = Name::parse(fields.any("subject")?)?;
        let key = PublicKey::parse(fields.any("public key")?.raw)?;
        // Embedded devices leave the attributes out altogether.
        let attributes = fields.optional(tag::nested(0), "attributes")?;
        fields.finish("attributes")?;
        let digest = signed.verify(&key)?.digest();

        let mut extensions = Extensions::default();
        for (kind, value) in attributes.map(values).transpose()?.unwrap_or_default() {
            if kind == oid::EXTENSION_REQUEST || kind == oid::MICROSOFT_EXTENSION_REQUEST {
                extensions.read(value)?;
            }
        }
        let alt_names = extensions.alt_names()?;
        Ok(Self { der, subject, key, extensions, alt_names, digest })
    }
}

/// Each value of each attribute, with its type.
fn values(attributes: Element<'_>) -> Result<Vec<(oid::Oid, Element<'_>)>> {
    let mut all = Vec::new();
    for attribute in attributes.reader().all("attribute")? {
        let mut fields = attribute.sequence("attribute")?;
        let kind = fields.oid("attribute's type")?;
        let values =
            fields.take(tag::SET, "attribute's value")?.reader().all("attribute's value")?;
        all.extend(values.into_iter().map(|value| (kind.clone(), value)));
    }
    Ok(all)
}

/// Leaves out the bytes, which may hold a challenge password.
impl fmt::Debug for Csr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Csr({})", self.subject)
    }
}
