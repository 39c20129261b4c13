//! Checking PostgreSQL's certificate as libpq does.
//!
//! webpki validates the path, but holds the server's certificate to the web's rules: version 3, no authority, and
//! names only in `subjectAltName`. Those that PostgreSQL's manual makes break all three. So webpki is shown the same
//! certificate restated in that form, while the issuer's signature is checked over the original.

use std::net::IpAddr;
use std::sync::Arc;

use bdisk_net::tls::Trust;
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
    SubjectPublicKeyInfoDer, UnixTime,
};
use webpki::{CertRevocationList, EndEntityCert, ExpirationPolicy, RevocationOptionsBuilder};
use x509_cert::der::asn1::{Ia5String, OctetString};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{self, AnyRef, Decode, Encode, Reader, SliceReader};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate, Version};

/// What is asked of the server's certificate.
#[derive(Debug)]
pub(super) struct Policy {
    /// Without them, any certificate passes.
    pub(super) roots: Option<Vec<CertificateDer<'static>>>,
    /// If there are any, each issuer in the path must have one.
    pub(super) revocations: Vec<CertRevocationList<'static>>,
    /// The name that it must have.
    pub(super) host: Option<String>,
}

/// Why the server's certificate does not pass.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("its TLS certificate cannot be read: {0}")]
    Unreadable(#[from] der::Error),
    #[error("its TLS certificate is not valid for name {0}; connect by a name that it has")]
    OtherName(String),
    #[error("its TLS certificate is not for a server, by its keyUsage")]
    OtherUse,
    #[error("its TLS certificate {}", describe(.0))]
    Path(webpki::Error),
}

fn describe(error: &webpki::Error) -> String {
    use webpki::Error::*;
    match error {
        UnknownIssuer => "does not come from a valid, self-signed root in sslrootcert".into(),
        CertExpired { .. } => "has expired, or its issuer's has".into(),
        CertNotValidYet { .. } => "is not valid yet, by this host's clock".into(),
        CertRevoked => "is revoked".into(),
        UnknownRevocationStatus => "has an issuer for which sslcrl has no list".into(),
        CrlExpired { .. } => "cannot be checked, since the list in sslcrl has expired".into(),
        other => format!("is invalid: {other}"),
    }
}

impl From<Refusal> for rustls::Error {
    fn from(refusal: Refusal) -> Self {
        rustls::CertificateError::Other(rustls::OtherError(Arc::new(refusal))).into()
    }
}

impl Trust for Policy {
    fn check(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let Some(roots) = &self.roots else { return Ok(()) };
        self.check_path(certificate, intermediates, roots, now)?;
        Ok(self.host.as_ref().map_or(Ok(()), |host| check_name(certificate, host))?)
    }

    fn public_key(
        &self,
        certificate: &CertificateDer<'_>,
    ) -> Result<SubjectPublicKeyInfoDer<'static>, rustls::Error> {
        Ok(public_key(certificate)?)
    }
}

pub(super) fn public_key(certificate: &[u8]) -> Result<SubjectPublicKeyInfoDer<'static>, Refusal> {
    Ok(fields(certificate)?.subject_public_key_info.to_der()?.into())
}

impl Policy {
    fn check_path(
        &self,
        original: &CertificateDer<'_>,
        sent: &[CertificateDer<'_>],
        roots: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Refusal> {
        if fields(original)?.get::<KeyUsage>()?.is_some_and(|(_, usage)| {
            !(usage.digital_signature() || usage.key_encipherment() || usage.key_agreement())
        }) {
            return Err(Refusal::OtherUse);
        }

        // webpki takes an anchor on trust, whatever it says of itself. OpenSSL does not.
        let mut intermediates = Vec::new();
        let mut anchors = Vec::new();
        let mut depths = Vec::new();
        let trusted = roots.iter().map(|root| (root, true));
        for (issuer, is_trusted) in trusted.chain(sent.iter().map(|sent| (sent, false))) {
            let Ok(issuer_fields) = fields(issuer) else { continue };
            let depth = if issuer == original { Some(0) } else { depth_below(&issuer_fields) };
            let Some(depth) = depth else { continue };
            if !is_trusted || issuer_fields.issuer != issuer_fields.subject {
                intermediates.push(issuer.as_ref().into());
            } else if let Ok(anchor) = webpki::anchor_from_trusted_cert(issuer)
                && (issuer == original || is_in_date(&issuer_fields, now))
            {
                anchors.push(anchor);
                depths.push(depth);
            }
        }
        let check_depth = |path: &webpki::VerifiedPath<'_>| {
            let depth = path.intermediate_certificates().count();
            let mut limits = anchors.iter().zip(&depths);
            let is_allowed = limits.any(|(anchor, &most)| anchor == path.anchor() && depth <= most);
            if is_allowed { Ok(()) } else { Err(webpki::Error::PathLenConstraintViolated) }
        };

        let restated = CertificateDer::from(restate(original)?);
        let (signed, shown) = (signed_part(original)?, signed_part(&restated)?);
        let algorithms = bdisk_net::tls::provider().signature_verification_algorithms.all;
        let algorithms: Vec<_> =
            algorithms.iter().map(|&inner| OverOriginal { inner, shown, signed }).collect();
        let algorithms: Vec<_> = algorithms.iter().map(|algorithm| algorithm as _).collect();
        let lists: Vec<_> = self.revocations.iter().collect();
        let revocation = RevocationOptionsBuilder::new(&lists)
            .ok()
            .map(|options| options.with_expiration_policy(ExpirationPolicy::Enforce).build());
        EndEntityCert::try_from(&restated)
            .map_err(Refusal::Path)?
            .verify_for_usage(
                &algorithms,
                &anchors,
                &intermediates,
                now,
                webpki::KeyUsage::server_auth(),
                revocation,
                Some(&check_depth),
            )
            .map(drop)
            .map_err(Refusal::Path)
    }
}

fn fields(certificate: &[u8]) -> der::Result<TbsCertificate> {
    Ok(Certificate::from_der(certificate)?.tbs_certificate)
}

fn signed_part(certificate: &[u8]) -> der::Result<&[u8]> {
    SliceReader::new(AnyRef::from_der(certificate)?.value())?.tlv_bytes()
}

fn is_in_date(certificate: &TbsCertificate, now: UnixTime) -> bool {
    let validity = certificate.validity;
    let [from, to] = [validity.not_before, validity.not_after].map(|at| at.to_unix_duration());
    (from.as_secs()..=to.as_secs()).contains(&now.as_secs())
}

/// How many authorities may stand below this one; `None` if it may not issue certificates at all.
fn depth_below(issuer: &TbsCertificate) -> Option<usize> {
    let may_sign = issuer.get::<KeyUsage>().ok()?.map(|(_, usage)| usage.key_cert_sign());
    match issuer.get::<BasicConstraints>().ok()? {
        _ if may_sign == Some(false) => None,
        Some((_, BasicConstraints { ca, path_len_constraint })) => {
            ca.then(|| path_len_constraint.map_or(usize::MAX, usize::from))
        }
        None => (issuer.version == Version::V1 || may_sign.is_some()).then_some(usize::MAX),
    }
}

/// The certificate in version 3, with no claim to be an authority. A common name that may stand for a host joins the
/// alternative names, so that an issuer's name constraints bind it.
fn restate(original: &[u8]) -> der::Result<Vec<u8>> {
    let mut certificate = Certificate::from_der(original)?;
    let fields = &mut certificate.tbs_certificate;
    let mut names = alternative_names(fields)?;
    if !names.iter().any(|name| matches!(name, GeneralName::DnsName(_))) {
        let name = common_name(fields).filter(|name| !name.contains(&b' '));
        names.extend(name.and_then(|name| Ia5String::new(name).ok()).map(GeneralName::DnsName));
    }
    fields.version = Version::V3;
    let extensions = fields.extensions.get_or_insert_default();
    extensions.retain(|old| ![BasicConstraints::OID, SubjectAltName::OID].contains(&old.extn_id));
    extensions.push(Extension {
        extn_id: SubjectAltName::OID,
        critical: false,
        extn_value: OctetString::new(SubjectAltName(names).to_der()?)?,
    });
    certificate.to_der()
}

/// Checks the signature on a restated certificate over the bytes that its issuer signed, and any other as it is.
#[derive(Debug)]
struct OverOriginal<'a> {
    inner: &'a dyn SignatureVerificationAlgorithm,
    shown: &'a [u8],
    signed: &'a [u8],
}

impl SignatureVerificationAlgorithm for OverOriginal<'_> {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let message = if message == self.shown { self.signed } else { message };
        self.inner.verify_signature(public_key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.inner.signature_alg_id()
    }
}

fn alternative_names(certificate: &TbsCertificate) -> der::Result<Vec<GeneralName>> {
    Ok(certificate.get::<SubjectAltName>()?.map_or_else(Vec::new, |(_, names)| names.0))
}

fn common_name(certificate: &TbsCertificate) -> Option<&[u8]> {
    let mut attributes = certificate.subject.0.iter().flat_map(|part| part.0.iter());
    attributes.find(|attribute| attribute.oid == COMMON_NAME).map(|name| name.value.value())
}

/// The common name counts only if no alternative name is of the host's kind, an address or a name.
fn check_name(certificate: &[u8], host: &str) -> Result<(), Refusal> {
    let certificate = fields(certificate)?;
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let mut common_name = common_name(&certificate);
    for name in alternative_names(&certificate)? {
        match (name, &address) {
            (GeneralName::DnsName(name), _) if covers(name.as_bytes(), host) => return Ok(()),
            (GeneralName::IpAddress(ip), Some(own)) if ip.as_bytes() == own => return Ok(()),
            (GeneralName::DnsName(_), None) | (GeneralName::IpAddress(_), Some(_)) => {
                common_name = None;
            }
            _ => {}
        }
    }
    let is_named = common_name.is_some_and(|name| covers(name, host));
    if is_named { Ok(()) } else { Err(Refusal::OtherName(host.into())) }
}

/// A leading `*.` stands for one label.
fn covers(name: &[u8], host: &str) -> bool {
    match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain @ [_, ..]), Some((label, rest))) => {
            !label.is_empty() && domain.eq_ignore_ascii_case(rest.as_bytes())
        }
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    }
}
