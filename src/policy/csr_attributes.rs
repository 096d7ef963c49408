//! What a policy would like to see in a CSR, for EST's `csrattrs` (RFC 7030 4.5).

use crate::model::PolicySettings;
use crate::pki::digest::Digest;
use crate::pki::key::KeyKind;
use crate::pki::signature::SignatureAlgorithm;
use crate::pki::{attributes, der, oid};

/// The kind of key to suggest: the first allowed one that is like the issuer's, else the first.
pub fn preferred_key(policy: &PolicySettings, issuer: KeyKind) -> Option<KeyKind> {
    let allowed = KeyKind::USUAL.into_iter().filter(|&kind| policy.allows_key(kind));
    allowed.min_by_key(|kind| kind.oids().0 != issuer.oids().0)
}

pub fn encode(policy: &PolicySettings, issuer: KeyKind) -> Vec<u8> {
    let mut items = Vec::new();
    // Clients answer this one with their channel binding, so it is listed only if that is checked.
    if policy.est.channel_binding {
        items.push(der::oid(&oid::CHALLENGE_PASSWORD));
    }
    if let Some(kind) = preferred_key(policy, issuer) {
        let (algorithm, curve) = kind.oids();
        let size =
            if let KeyKind::Rsa(bits) = kind { Some(der::integer(bits.into())) } else { None };
        let parameter = size.or_else(|| curve.as_ref().map(der::oid));
        items.extend(parameter.map(|parameter| attributes::encode(&algorithm, parameter)));
        let digest = Digest::suiting(kind);
        items.push(der::oid(&SignatureAlgorithm::for_key(kind, digest).oid()));
    }
    items.extend(
        policy.allowed_subject.keys().filter_map(|name| oid::parse(name)).map(|it| der::oid(&it)),
    );
    der::sequence_of(items)
}
