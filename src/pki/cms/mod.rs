//! The parts of CMS (RFC 5652) that enrolment protocols use.

use super::der::{self, tag};
use super::oid::{self, Oid};

/// A SignedData with certificates and no signer. The order is kept, although DER would sort a
/// SET: clients take the first certificate for their own.
pub fn certs_only(certificates: &[&[u8]]) -> Vec<u8> {
    let signed_data = der::sequence(&[
        &der::integer(1),
        &der::set_of([]),
        &der::sequence(&[&der::oid(&oid::DATA)]),
        &der::constructed(tag::nested(0), certificates),
        &der::set_of([]),
    ]);
    content_info(&oid::SIGNED_DATA, &signed_data)
}

fn content_info(kind: &Oid, content: &[u8]) -> Vec<u8> {
    der::sequence(&[&der::oid(kind), &der::explicit(0, content)])
}
