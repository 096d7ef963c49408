//! The root and sub-CAs of a first start: adopted where their files exist, else created.

use super::adopt;
use crate::config::{Hierarchy, Link, Mode, SubCaFiles};
use crate::model::{AuthorityId, AuthorityRecord, Channel, Event, TenantId};
use crate::pki::certificate::Certificate;
use crate::pki::digest::Digest;
use crate::pki::extension::{BasicConstraints, Extension, Extensions, KeyUsage};
use crate::pki::private_key::PrivateKey;
use crate::pki::serial::Serial;
use crate::pki::tbs::ToBeSigned;
use crate::pki::{lint, oid};
use crate::policy::plan::BACKDATE;
use crate::service::error::taken;
use crate::service::issuing::status_extensions;
use crate::service::{Actor, Authority, Error, Result, Service};
use crate::signer::Signer;
use crate::store::{NewCertificate, Transaction};

pub const ROOT: &str = "root";

/// An authority that is ready to be stored.
pub struct Draft {
    pub name: String,
    pub certificate: Certificate,
    signer: Option<Signer>,
    digest: Digest,
    adopted: bool,
}

/// The authority above a new one.
pub struct Parent<'a> {
    pub name: &'a str,
    pub certificate: &'a Certificate,
    pub signer: &'a Signer,
}

impl Draft {
    fn adopted(
        name: &str,
        certificate: Certificate,
        key: Option<PrivateKey>,
        digest: Digest,
    ) -> Self {
        let signer = key.map(|key| Signer::new(key, digest));
        Self { name: name.to_owned(), certificate, signer, digest, adopted: true }
    }
}

impl Service {
    /// The root, and the sub-CAs below it.
    pub(super) async fn draft_hierarchy(
        &self,
        hierarchy: &Hierarchy,
    ) -> Result<(Draft, Vec<Draft>)> {
        let ca = &self.settings.ca;
        let key_path = adopt::root_key_path(&self.settings, hierarchy.root_key.clone());
        let root = match adopt::read(&ca.root_certificate, &key_path, self.now())? {
            Some((certificate, _)) if !certificate.is_issued_by(&certificate) => {
                return Err(adopt::refusal(&ca.root_certificate, "it is not self-signed"));
            }
            Some((certificate, key)) => {
                Draft::adopted(ROOT, certificate, key, hierarchy.root.digest)
            }
            None => {
                self.draft_authority(ROOT, &hierarchy.root, None, Extensions::default()).await?
            }
        };
        let mut sub_cas = Vec::new();
        for (mode, files) in ca.sub_cas() {
            match self.draft_sub_ca(hierarchy, &root, mode, files).await? {
                Ok(draft) => sub_cas.push(draft),
                Err(why) if mode == ca.mode => {
                    return Err(Error::Conflict(format!("[CA] mode is {mode}, but {why}")));
                }
                Err(why) => tracing::warn!("there will be no {mode} sub-CA: {why}"),
            }
        }
        Ok((root, sub_cas))
    }

    /// The inner error says why there is none, which matters only if `mode` selects it.
    async fn draft_sub_ca(
        &self,
        hierarchy: &Hierarchy,
        root: &Draft,
        mode: Mode,
        files: &SubCaFiles,
    ) -> Result<std::result::Result<Draft, String>> {
        let (name, link) = (mode.authority(), hierarchy.sub_ca(mode));
        let root_path = self.settings.ca.root_certificate.display();
        match (adopt::read(&files.certificate, &files.key, self.now())?, link, &root.signer) {
            (Some((_, None)), ..) => {
                let problem = format!(
                    "its key {} is missing. If it was left by an earlier installation, restore that \
                     one's database, or run `chancery init --force`",
                    files.key.display()
                );
                Err(adopt::refusal(&files.certificate, problem))
            }
            (Some((certificate, _)), ..) if !certificate.is_issued_by(&root.certificate) => {
                let problem = format!("the root that issued it is not in {root_path}");
                Err(adopt::refusal(&files.certificate, problem))
            }
            (Some((certificate, _)), ..) if certificate.der == root.certificate.der => {
                Err(adopt::refusal(
                    &files.certificate,
                    "it is the root; name only the root, and sub-CAs will be made",
                ))
            }
            (Some(_), ..)
                if root.certificate.extensions.basic_constraints()?.path_length == Some(0) =>
            {
                Err(adopt::refusal(
                    &files.certificate,
                    format!("the path length of {root_path} allows no CA below it"),
                ))
            }
            (Some((certificate, key)), ..) => {
                let digest = link.map_or(Digest::Sha256, |link| link.digest);
                Ok(Ok(Draft::adopted(name, certificate, key, digest)))
            }
            (None, None, _) => Ok(Err(format!("[SUBCA_{mode}] is not enabled"))),
            (None, Some(_), None) => {
                Ok(Err(format!("the key of {root_path} is not here to sign one")))
            }
            (None, Some(link), Some(signer)) => {
                let points = &hierarchy.crl_distribution_points;
                let points = (!points.is_empty())
                    .then(|| Extension::distribution_points(oid::CRL_DISTRIBUTION_POINTS, points));
                let parent = Parent { name: ROOT, certificate: &root.certificate, signer };
                self.draft_authority(name, link, Some(parent), points.into_iter().collect())
                    .await
                    .map(Ok)
            }
        }
    }

    /// Generates a key and its CA certificate, self-signed if there is no parent.
    pub(in crate::service) async fn draft_authority(
        &self,
        name: &str,
        link: &Link,
        parent: Option<Parent<'_>>,
        mut extensions: Extensions,
    ) -> Result<Draft> {
        let (kind, now) = (link.key, self.now());
        let key = self.generate_key(kind).await?;
        let (public, own_signer) = (key.public().clone(), Signer::new(key, link.digest));

        // digitalSignature is for the OCSP responses that an authority signs itself.
        let usage =
            KeyUsage::DIGITAL_SIGNATURE | KeyUsage::CERTIFICATE_SIGNING | KeyUsage::CRL_SIGNING;
        let path_length = parent.is_some().then_some(0);
        extensions.add_if_absent(BasicConstraints { ca: true, path_length }.to_extension());
        extensions.add_if_absent(KeyUsage(usage).to_extension());
        extensions.add_if_absent(Extension::subject_key_identifier(&public.identifier()));
        let signer = parent.as_ref().map_or(&own_signer, |parent| parent.signer);
        let mut content = ToBeSigned {
            serial: Serial::random(),
            algorithm: signer.algorithm(),
            issuer_der: link.subject.to_der(),
            not_before: now - BACKDATE,
            not_after: now + link.validity,
            subject: link.subject.clone(),
            key: public,
            extensions,
        };
        if let Some(Parent { name, certificate, .. }) = parent {
            if certificate.extensions.basic_constraints()?.path_length == Some(0) {
                return Err(Error::Conflict(format!(
                    "the path length of {name} allows no CA below it"
                )));
            }
            content.issuer_der = certificate.subject_der.clone();
            content.not_before = content.not_before.max(certificate.not_before);
            content.not_after = content.not_after.min(certificate.not_after);
            content
                .extensions
                .set(Extension::authority_key_identifier(&certificate.key_identifier()));
            for extension in status_extensions(&self.settings.network.status_url(), name) {
                content.extensions.add_if_absent(extension);
            }
        }
        let certificate = sign_authority(&content, signer).await?;
        Ok(Draft {
            name: name.to_owned(),
            certificate,
            signer: Some(own_signer),
            digest: link.digest,
            adopted: false,
        })
    }

    /// Gives an authority a new certificate for the same key and name, with these name constraints.
    /// The old one is not revoked: devices still send it, and only this server can sign under it.
    pub(in crate::service) async fn recertify(
        &self,
        authority: &Authority,
        constraints: Extensions,
        event: Event,
    ) -> Result<()> {
        let (old, issuer) =
            (authority.certificate(), authority.parent.as_deref().unwrap_or(authority));
        let kept = old.extensions.iter().filter(|extension| extension.oid != oid::NAME_CONSTRAINTS);
        let content = ToBeSigned {
            serial: Serial::random(),
            algorithm: issuer.signer()?.algorithm(),
            issuer_der: old.issuer_der.clone(),
            not_before: old.not_before,
            not_after: old.not_after,
            subject: old.subject.clone(),
            key: old.key.clone(),
            extensions: kept.chain(constraints.iter()).cloned().collect(),
        };
        let certificate = sign_authority(&content, issuer.signer()?).await?;
        let mut transaction = self.store.write().await?;
        transaction
            .insert_certificate(self.authority_row(authority.tenant_id, issuer.id, &certificate))
            .await?;
        transaction.replace_authority_certificate(authority.id, &certificate.der).await?;
        transaction.commit(event.with("fingerprint", certificate.fingerprint())).await?;
        self.load_authorities().await
    }

    fn authority_row<'a>(
        &self,
        tenant_id: TenantId,
        issuer: AuthorityId,
        certificate: &'a Certificate,
    ) -> NewCertificate<'a> {
        NewCertificate {
            tenant_id,
            owner_id: None,
            authority_id: issuer,
            policy: None,
            channel: Channel::System,
            renews: None,
            certificate,
            now: self.now(),
        }
    }

    /// Its certificate is also stored as one that its parent issued, so that OCSP knows it.
    pub(in crate::service) async fn store_authority(
        &self,
        transaction: &mut Transaction,
        actor: &Actor,
        draft: &Draft,
        tenant_id: TenantId,
        parent_id: Option<AuthorityId>,
    ) -> Result<(AuthorityId, Event)> {
        let sealed_key =
            draft.signer.as_ref().map(|signer| signer.seal(&self.master_key, &draft.name));
        let record = AuthorityRecord {
            tenant_id,
            name: draft.name.clone(),
            parent_id,
            certificate: draft.certificate.der.clone(),
            sealed_key: sealed_key.transpose()?,
            digest: draft.digest,
            generation: 0,
        };
        let id = transaction
            .insert_authority(&record)
            .await
            .map_err(taken("an authority", &draft.name))?;
        let certificate =
            self.authority_row(tenant_id, parent_id.unwrap_or(id), &draft.certificate);
        // Nobody asks after a root, and an adopted one may share its serial with a sub-CA.
        if parent_id.is_some() || !draft.adopted {
            transaction.insert_certificate(certificate).await?;
        }
        if draft.adopted {
            for crl in adopt::last_crls(&self.settings.paths.crl, &draft.certificate)? {
                transaction.inherit_crl(id, &crl).await?;
            }
        }
        let event = self
            .event(
                actor,
                "authority",
                if draft.adopted { "adopted" } else { "created" },
                &draft.name,
            )
            .concerning(tenant_id, None)
            .with("subject", draft.certificate.subject.to_string())
            .with("fingerprint", draft.certificate.fingerprint());
        Ok((id, event))
    }
}

async fn sign_authority(content: &ToBeSigned, signer: &Signer) -> Result<Certificate> {
    let der = content.to_der();
    if let Some(finding) = lint::findings(&der, content.key.kind()).first() {
        return Err(Error::invalid(format!(
            "the certificate of {} would be faulty: {finding}",
            content.subject
        )));
    }
    Ok(Certificate::from_der(signer.sign(der).await?)?)
}
