//! Object identifiers, and their names as OpenSSL spells them.

use std::borrow::Cow;

use openssl::asn1::Asn1Object;
use openssl::nid::Nid;
use x509_parser::asn1_rs::oid;

pub type Oid = x509_parser::asn1_rs::Oid<'static>;

pub const COMMON_NAME: Oid = oid!(2.5.4.3);
pub const SERIAL_NUMBER: Oid = oid!(2.5.4.5);
pub const COUNTRY: Oid = oid!(2.5.4.6);
pub const LOCALITY: Oid = oid!(2.5.4.7);
pub const STATE: Oid = oid!(2.5.4.8);
pub const ORGANIZATION: Oid = oid!(2.5.4.10);
pub const ORGANIZATIONAL_UNIT: Oid = oid!(2.5.4.11);
pub const TITLE: Oid = oid!(2.5.4.12);
pub const DN_QUALIFIER: Oid = oid!(2.5.4.46);
pub const DOMAIN_COMPONENT: Oid = oid!(0.9.2342.19200300.100.1.25);
pub const EMAIL_ADDRESS: Oid = oid!(1.2.840.113549.1.9.1);
pub const USER_PRINCIPAL_NAME: Oid = oid!(1.3.6.1.4.1.311.20.2.3);

pub const SUBJECT_KEY_IDENTIFIER: Oid = oid!(2.5.29.14);
pub const KEY_USAGE: Oid = oid!(2.5.29.15);
pub const SUBJECT_ALT_NAME: Oid = oid!(2.5.29.17);
pub const BASIC_CONSTRAINTS: Oid = oid!(2.5.29.19);
pub const CRL_NUMBER: Oid = oid!(2.5.29.20);
pub const REASON_CODE: Oid = oid!(2.5.29.21);
pub const NAME_CONSTRAINTS: Oid = oid!(2.5.29.30);
pub const CRL_DISTRIBUTION_POINTS: Oid = oid!(2.5.29.31);
pub const POLICY_MAPPINGS: Oid = oid!(2.5.29.33);
pub const AUTHORITY_KEY_IDENTIFIER: Oid = oid!(2.5.29.35);
pub const POLICY_CONSTRAINTS: Oid = oid!(2.5.29.36);
pub const EXTENDED_KEY_USAGE: Oid = oid!(2.5.29.37);
pub const INHIBIT_ANY_POLICY: Oid = oid!(2.5.29.54);
pub const AUTHORITY_INFO_ACCESS: Oid = oid!(1.3.6.1.5.5.7.1.1);

pub const CPS_QUALIFIER: Oid = oid!(1.3.6.1.5.5.7.2.1);
pub const NOTICE_QUALIFIER: Oid = oid!(1.3.6.1.5.5.7.2.2);
pub const SERVER_AUTH: Oid = oid!(1.3.6.1.5.5.7.3.1);
pub const CLIENT_AUTH: Oid = oid!(1.3.6.1.5.5.7.3.2);
pub const OCSP_SIGNING: Oid = oid!(1.3.6.1.5.5.7.3.9);
pub const OCSP: Oid = oid!(1.3.6.1.5.5.7.48.1);
pub const OCSP_BASIC: Oid = oid!(1.3.6.1.5.5.7.48.1.1);
pub const OCSP_NONCE: Oid = oid!(1.3.6.1.5.5.7.48.1.2);
pub const OCSP_ACCEPTABLE_RESPONSES: Oid = oid!(1.3.6.1.5.5.7.48.1.4);
pub const CA_ISSUERS: Oid = oid!(1.3.6.1.5.5.7.48.2);

pub const RSA_ENCRYPTION: Oid = oid!(1.2.840.113549.1.1.1);
pub const MGF1: Oid = oid!(1.2.840.113549.1.1.8);
pub const RSA_PSS: Oid = oid!(1.2.840.113549.1.1.10);
pub const EC_PUBLIC_KEY: Oid = oid!(1.2.840.10045.2.1);
pub const P256: Oid = oid!(1.2.840.10045.3.1.7);
pub const P384: Oid = oid!(1.3.132.0.34);
pub const P521: Oid = oid!(1.3.132.0.35);
pub const SECP256K1: Oid = oid!(1.3.132.0.10);
pub const ED25519: Oid = oid!(1.3.101.112);
pub const ML_DSA_44: Oid = oid!(2.16.840.1.101.3.4.3.17);
pub const ML_DSA_65: Oid = oid!(2.16.840.1.101.3.4.3.18);
pub const ML_DSA_87: Oid = oid!(2.16.840.1.101.3.4.3.19);

pub const DATA: Oid = oid!(1.2.840.113549.1.7.1);
pub const SIGNED_DATA: Oid = oid!(1.2.840.113549.1.7.2);
pub const EXTENSION_REQUEST: Oid = oid!(1.2.840.113549.1.9.14);
pub const MICROSOFT_EXTENSION_REQUEST: Oid = oid!(1.3.6.1.4.1.311.2.1.14);

/// Reads dotted numbers, or any short or long name that OpenSSL knows.
pub fn parse(text: &str) -> Option<Oid> {
    // OpenSSL reads spaces as dots, which would accept typing errors; NUL cannot cross to C.
    let spaced_digits = text.starts_with(|c: char| c.is_ascii_digit()) && text.contains(' ');
    if spaced_digits || text.contains('\0') || text.len() > 256 {
        return None;
    }
    let object = Asn1Object::from_str(text).ok()?;
    let bytes = object.as_slice();
    (!bytes.is_empty()).then(|| Oid::new(Cow::Owned(bytes.to_vec())))
}

/// OpenSSL's short name, or dotted numbers where it has none.
pub fn name(oid: &Oid) -> String {
    let dotted = oid.to_id_string();
    let known = Asn1Object::from_str(&dotted).ok().map(|object| object.nid());
    let name = known.filter(|&nid| nid != Nid::UNDEF).and_then(|nid| nid.short_name().ok());
    name.map_or(dotted, str::to_owned)
}
