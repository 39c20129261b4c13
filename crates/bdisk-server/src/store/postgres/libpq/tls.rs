//! TLS to PostgreSQL: what `sslmode` asks for, and the files that it takes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_postgres_rustls::MakeRustlsConnect;
use webpki::{CertRevocationList, OwnedCertRevocationList};

use super::Problem;
use super::certificate::Policy;
use super::settings::{Settings, read, read_secret};

/// The values of `sslmode`, the weakest first.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: &[(&str, Mode)] = &[
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

#[derive(Clone)]
enum Roots {
    None,
    System,
    File(PathBuf),
}

#[derive(Clone)]
pub(super) struct Tls {
    pub(super) mode: Mode,
    roots: Roots,
    revocation_file: Option<PathBuf>,
    revocation_directory: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    sends_name: bool,
}

impl Tls {
    pub(super) fn new(settings: &Settings) -> Result<Self, Problem> {
        settings.allow("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"])?;
        settings.allow("ssl_max_protocol_version", &["TLSv1.3"])?;
        settings.allow("sslcompression", &["0"])?;
        let mode = settings.choice("sslmode", MODES)?.unwrap_or(Mode::Prefer);
        // libpq skips a check whose file is missing. Here only a default may be.
        let file = |name, default| {
            settings
                .file(name, default)
                .filter(|file| settings.get(name).is_some() || file.exists())
        };
        let roots = match file("sslrootcert", ".postgresql/root.crt") {
            Some(file) if file != Path::new("system") => Roots::File(file),
            Some(_) if mode == Mode::VerifyFull => Roots::System,
            Some(_) => return Err("sslrootcert=system needs sslmode=verify-full".into()),
            None => Roots::None,
        };
        let revocation_directory = settings.get("sslcrldir").map(PathBuf::from);
        let shows_certificate =
            settings.choice("sslcertmode", &[("disable", false), ("allow", true)])? != Some(false);
        Ok(Self {
            mode,
            roots,
            revocation_file: match revocation_directory {
                Some(_) => settings.get("sslcrl").map(PathBuf::from),
                None => file("sslcrl", ".postgresql/root.crl"),
            },
            revocation_directory,
            certificate: settings
                .file("sslcert", ".postgresql/postgresql.crt")
                .filter(|_| shows_certificate),
            key: settings.file("sslkey", ".postgresql/postgresql.key"),
            sends_name: settings.choice("sslsni", &[("0", false), ("1", true)])? != Some(false),
        })
    }

    pub(super) fn always_verifies(&self) -> bool {
        self.mode >= Mode::Require && !matches!(self.roots, Roots::None)
    }

    pub(super) fn connector(&self, host: &str) -> Result<MakeRustlsConnect, Problem> {
        let roots = self.roots()?;
        let policy = Policy {
            revocations: if roots.is_some() { self.revocations()? } else { Vec::new() },
            roots,
            host: (self.mode == Mode::VerifyFull).then(|| host.into()),
        };
        let builder = bdisk_net::tls::client_trusting(policy).map_err(|error| error.to_string())?;
        let mut config = match self.identity()? {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        config.enable_sni = self.sends_name;
        config.resumption = Resumption::disabled();
        Ok(MakeRustlsConnect::new(config))
    }

    fn roots(&self) -> Result<Option<Vec<CertificateDer<'static>>>, Problem> {
        match &self.roots {
            Roots::File(file) => read_pem(file, "certificate").map(Some),
            Roots::System => match rustls_native_certs::load_native_certs().certs {
                roots if roots.is_empty() => {
                    Err("this system has no root certificates; give sslrootcert=FILE".into())
                }
                roots => Ok(Some(roots)),
            },
            Roots::None if self.mode < Mode::VerifyCa => Ok(None),
            Roots::None => Err("its sslmode needs sslrootcert=FILE, sslrootcert=system \
                                or the file ~/.postgresql/root.crt"
                .into()),
        }
    }

    fn revocations(&self) -> Result<Vec<CertRevocationList<'static>>, Problem> {
        let mut files = Vec::from_iter(self.revocation_file.clone());
        if let Some(directory) = &self.revocation_directory {
            // `openssl rehash` names each list HASH.r0, HASH.r1 and so on.
            let is_list = |file: &PathBuf| {
                let number = file.extension().and_then(|end| end.to_str()?.strip_prefix('r'));
                number.is_some_and(|number| number.parse::<u32>().is_ok())
            };
            let entries = directory.read_dir().into_iter().flatten().flatten();
            files.extend(entries.map(|entry| entry.path()).filter(is_list));
            if files.is_empty() {
                let shown = directory.display();
                return Err(format!(
                    "{shown} holds no revocation list; run `openssl rehash` on it"
                ));
            }
        }
        let mut lists = Vec::new();
        for file in files {
            for list in read_pem::<CertificateRevocationListDer>(&file, "revocation list")? {
                let list = OwnedCertRevocationList::from_der(&list).map_err(|cause| {
                    let shown = file.display();
                    format!("cannot use {shown} ({cause}); make a list of version 2, with a number")
                })?;
                lists.push(list.into());
            }
        }
        Ok(lists)
    }

    /// The client's certificate, if its file is there, and the key to it.
    fn identity(&self) -> Result<Option<CertifiedKey>, Problem> {
        let Some(file) = self.certificate.as_ref().filter(|file| file.exists()) else {
            return Ok(None);
        };
        let chain: Vec<CertificateDer> = read_pem(file, "certificate")?;
        let key_file = self.key.as_ref().ok_or("sslcert needs sslkey=FILE")?;
        let bytes = read_secret(key_file, true)?;
        let key = PrivateKeyDer::from_pem_slice(&bytes).ok().or_else(|| bytes.try_into().ok());
        let keys = bdisk_net::tls::provider().key_provider;
        let key = key.and_then(|key| keys.load_private_key(key).ok()).ok_or_else(|| {
            format!(
                "{} holds no key of RSA, P-256, P-384 or Ed25519; if it is encrypted, decrypt it with `openssl pkey`",
                key_file.display()
            )
        })?;
        // rustls would compare them itself, but cannot read a certificate of version 1.
        if super::certificate::public_key(&chain[0]).ok() != key.public_key() {
            return Err(format!("{} is not the key of {}", key_file.display(), file.display()));
        }
        Ok(Some(CertifiedKey::new(chain, key)))
    }
}

/// Returns at least one item.
fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>, Problem> {
    match T::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(items) if !items.is_empty() => Ok(items),
        _ => Err(format!("{} holds no {what} in PEM, or a damaged one", path.display())),
    }
}
