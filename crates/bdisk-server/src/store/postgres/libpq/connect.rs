//! Logging in: each host in turn, each of its addresses, and with or without TLS.

use std::error::Error as _;
use std::io;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use rustls::CertificateError;
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{AsyncMessage, Client, Config, Error, NoTls, Socket};

use super::tls::Mode;
use super::url::Host;
use super::{Problem, StoreUrl};

/// A connection. Its client gets answers only while its messages are polled.
pub(crate) struct Link {
    pub(crate) client: Client,
    pub(crate) messages: BoxStream<'static, Result<AsyncMessage, Error>>,
}

impl StoreUrl {
    /// Logs in to a host that takes writes. Unless the URL says otherwise, TCP gives up on it after `patience`.
    pub(crate) async fn connect(&self, patience: Duration) -> io::Result<Link> {
        let last = self.last_host.load(Relaxed);
        let mut problems = Vec::new();
        for index in [last].into_iter().chain((0..self.hosts.len()).filter(|&other| other != last))
        {
            let host = &self.hosts[index];
            match self.try_host(host, patience).await {
                Ok(link) => {
                    self.last_host.store(index, Relaxed);
                    return Ok(link);
                }
                Err(problem) if self.hosts.len() == 1 => problems.push(problem),
                Err(problem) => problems.push(format!("at {host}, {problem}")),
            }
        }
        Err(io::Error::other(problems.join("; ")))
    }

    async fn try_host(&self, host: &Host, patience: Duration) -> Result<Link, Problem> {
        let mut config = self.config.clone();
        config.port(host.port);
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(patience);
        }
        // Like libpq, go on without a password file that is unsafe: the host may not ask for a password.
        let password = self.filed_password(host);
        if let Ok(Some(password)) = &password {
            config.password(password);
        }
        let link = if host.is_socket() {
            self.try_socket(host, config).await
        } else {
            self.try_addresses(host, config).await
        };
        link.map_err(|problem| match password {
            Err(unread) => format!("{problem} (the password file was not used: {unread})"),
            Ok(_) => problem,
        })
    }

    #[cfg(unix)]
    async fn try_socket(&self, host: &Host, mut config: Config) -> Result<Link, Problem> {
        // Linux's abstract sockets begin with a zero byte, which libpq writes as `@`.
        let abstract_name = host.name.strip_prefix('@').map(|name| format!("\0{name}"));
        config.host_path(abstract_name.as_ref().unwrap_or(&host.name));
        self.in_time(async { without_tls(&config).await.map_err(|error| words(&error)) }).await
    }

    #[cfg(not(unix))]
    async fn try_socket(&self, _: &Host, _: Config) -> Result<Link, Problem> {
        Err("this system has no Unix sockets; name a host".into())
    }

    async fn try_addresses(&self, host: &Host, config: Config) -> Result<Link, Problem> {
        let mut problems = Vec::new();
        for address in self.in_time(resolve(host)).await? {
            let mut config = config.clone();
            config.host(&host.name).hostaddr(address);
            match self.in_time(self.negotiate(host, config)).await {
                Ok(link) => return Ok(link),
                Err(problem) => problems.push(problem),
            }
        }
        problems.dedup();
        Err(problems.join("; "))
    }

    /// `allow` and `prefer` try the other way if the first is refused, as `pg_hba.conf` may do.
    async fn negotiate(&self, host: &Host, config: Config) -> Result<Link, Problem> {
        let with_tls = async |mode| {
            let connector = self.tls.connector(&host.name)?;
            Ok::<_, Problem>(log_in(config.clone().ssl_mode(mode), connector).await)
        };
        let first = match self.tls.mode {
            Mode::Disable | Mode::Allow => without_tls(&config).await,
            Mode::Prefer => with_tls(SslMode::Prefer).await?,
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => with_tls(SslMode::Require).await?,
        };
        let first = match first {
            Ok(link) => return Ok(link),
            Err(error) => error,
        };
        let second = match self.tls.mode {
            Mode::Allow if is_refusal(&first) => with_tls(SslMode::Prefer).await?,
            Mode::Prefer if is_refusal(&first) => without_tls(&config).await,
            _ => return Err(words(&first)),
        };
        second.map_err(|second| match (words(&first), words(&second)) {
            (first, second) if first == second => first,
            (first, second) => format!("{first}; then {second}"),
        })
    }

    async fn in_time<T>(
        &self,
        step: impl Future<Output = Result<T, Problem>>,
    ) -> Result<T, Problem> {
        let late = |_| format!("no answer came within {} s", self.connect_time.as_secs());
        timeout(self.connect_time, step).await.map_err(late)?
    }
}

async fn resolve(host: &Host) -> Result<Vec<IpAddr>, Problem> {
    if let Some(address) = host.address {
        return Ok(vec![address]);
    }
    let found = tokio::net::lookup_host((&*host.name, host.port)).await;
    Ok(found.map_err(|cause| cause.to_string())?.map(|address| address.ip()).collect())
}

async fn without_tls(config: &Config) -> Result<Link, Error> {
    log_in(config.clone().ssl_mode(SslMode::Disable), NoTls).await
}

async fn log_in<T>(config: &Config, tls: T) -> Result<Link, Error>
where
    T: MakeTlsConnect<Socket, Stream: Send + 'static>,
{
    let (client, mut connection) = config.connect(tls).await?;
    Ok(Link { client, messages: stream::poll_fn(move |cx| connection.poll_message(cx)).boxed() })
}

/// Whether one end refused the other. A handshake that fails otherwise, as with TLS 1.2, might have worked for libpq,
/// and so is no reason to go on in plain text.
fn is_refusal(error: &Error) -> bool {
    // Class 28 is "invalid authorization specification".
    error.code().is_some_and(|code| code.code().starts_with("28"))
        || refused_certificate(error).is_some()
}

fn refused_certificate(error: &Error) -> Option<&rustls::OtherError> {
    match error.source()?.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidCertificate(CertificateError::Other(refusal)) => Some(refusal),
        _ => None,
    }
}

/// The detail of a database's error is left out: it may quote a row, and so the keyring.
fn words(error: &Error) -> String {
    match (error.as_db_error(), refused_certificate(error), error.source()) {
        (Some(refusal), ..) => refusal.message().to_owned(),
        (_, Some(refusal), _) => refusal.to_string(),
        (.., Some(cause)) => format!("{error}: {cause}"),
        _ => error.to_string(),
    }
}

/// The cause in words.
pub(crate) fn plain(error: Error) -> io::Error {
    io::Error::other(words(&error))
}
