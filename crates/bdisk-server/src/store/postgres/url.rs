//! Where PostgreSQL is, and how to log in.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{self, Check};
use crate::Error;

const EXAMPLE: &str = "postgres://USER:PASSWORD@HOST/DATABASE";
const DEFAULT_PORT: u16 = 5432;
/// How long one host may take to accept a connection.
const CONNECT_TIME: Duration = Duration::from_secs(3);

/// A `postgres://` URL. Neither `Display`, `Debug` nor any error shows its password.
#[derive(Clone)]
pub struct StoreUrl {
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
    check: Check,
}

impl FromStr for StoreUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let rest = ["postgres://", "postgresql://"].iter().find_map(|s| text.strip_prefix(s));
        let rest = rest.ok_or_else(|| bad(format!("write it as {EXAMPLE}")))?;
        // Part of the password would pass for a host or a user, and be shown.
        if rest.rsplit_once('@').is_some_and(|(login, _)| login.contains(['@', '/', '?'])) {
            return Err(bad("in a password or a name, write @ as %40, / as %2F and ? as %3F"));
        }

        // The client knows neither root certificates nor the modes that need them.
        let (base, query) = text.split_once('?').unwrap_or((text, ""));
        let (mut mode, mut roots, mut passed_on) = ("prefer", None, Vec::new());
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("sslmode", value)) => mode = value,
                Some(("sslrootcert", path)) => {
                    roots = Some(PathBuf::from(&*percent_decode_str(path).decode_utf8_lossy()))
                }
                _ => passed_on.push(parameter),
            }
        }
        let mut config: Config = format!("{base}?{}", passed_on.join("&")).parse().map_err(
            |error: tokio_postgres::Error| match std::error::Error::source(&error) {
                Some(cause) if !query.contains("password") => bad(cause),
                _ => bad("a parameter is unknown or has a bad value"),
            },
        )?;
        let (ssl_mode, check) = match (mode, &roots) {
            ("disable", _) => (SslMode::Disable, Check::Nothing),
            ("prefer", None) => (SslMode::Prefer, Check::Nothing),
            ("require", None) => (SslMode::Require, Check::Nothing),
            ("require" | "verify-ca", Some(_)) => (SslMode::Require, Check::Issuer),
            ("prefer" | "verify-full", Some(_)) => (SslMode::Require, Check::IssuerAndName),
            ("verify-ca" | "verify-full", None) => {
                return Err(bad(format!("sslmode={mode} needs sslrootcert=FILE")));
            }
            _ => return Err(bad("sslmode is disable, prefer, require, verify-ca or verify-full")),
        };
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(bad(format!("it names no host; write it as {EXAMPLE}")));
        }
        if let (None, Some(password)) = (config.get_password(), std::env::var_os("PGPASSWORD")) {
            config.password(password.as_encoded_bytes());
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIME);
        }
        if config.get_application_name().is_none() {
            config.application_name("bdisk");
        }
        // A standby may lag, and what it holds would pass for current.
        config.ssl_mode(ssl_mode).target_session_attrs(TargetSessionAttrs::ReadWrite);
        let tls = tls::connector(check, roots.as_deref()).map_err(bad)?;
        Ok(Self { config, tls, check })
    }
}

fn bad(problem: impl fmt::Display) -> Error {
    Error::bad_input(format!("cannot use the URL of the store: {problem}"))
}

impl StoreUrl {
    /// Whether the server's keys would cross a network to a peer that has not proved who it is.
    pub(crate) fn is_exposed(&self) -> bool {
        let is_remote = |host: &Host| {
            matches!(host, Host::Tcp(name) if name != "localhost"
                && !name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback()))
        };
        self.check == Check::Nothing && self.config.get_hosts().iter().any(is_remote)
    }

    /// How long all its hosts together may take to log in.
    pub(super) fn login_time(&self) -> Duration {
        let each = self.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIME);
        each.saturating_mul(self.config.get_hosts().len() as u32 + 2)
    }
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (config, ports) = (&self.config, self.config.get_ports());
        let hosts = config.get_hosts().iter().enumerate().map(|(index, host)| {
            let port = ports.get(index).or(ports.first()).unwrap_or(&DEFAULT_PORT);
            match host {
                Host::Tcp(name) if name.contains(':') => format!("[{name}]:{port}"),
                Host::Tcp(name) => format!("{name}:{port}"),
                #[cfg(unix)]
                Host::Unix(path) => {
                    format!("{}:{port}", path.display().to_string().replace('/', "%2F"))
                }
            }
        });
        let user = config.get_user().map(|user| format!("{user}@")).unwrap_or_default();
        let database = config.get_dbname().unwrap_or_default();
        write!(f, "postgres://{user}{}/{database}", hosts.collect::<Vec<_>>().join(","))
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_shows_the_password() {
        for (text, shown) in [
            ("postgres://me:s3cret@db/shop", "postgres://me@db:5432/shop"),
            ("postgresql://a:1,[::1]:2/shop?password=s3cret", "postgres://a:1,[::1]:2/shop"),
            ("postgres://me:s3cret@db:port/shop", "invalid value for option `port`"),
            ("postgres://me:a@s3cret@db/shop", "write @ as %40"),
            ("postgres://db/shop?password=s3cret@a", "write @ as %40"),
            ("postgres://db/shop?password=a&s3cret=b", "a parameter is unknown"),
            ("postgres://me:s3cret@db/shop?sslmode=verify-full", "needs sslrootcert=FILE"),
            ("postgres://me:s3cret@db/shop?sslmode=yes", "sslmode is disable"),
            ("postgres://me:s3cret@db/shop?sslrootcert=absent.pem", "absent.pem"),
            ("postgres://me:s3cret@/shop", "names no host"),
            ("mysql://me:s3cret@db/shop", "write it as postgres://"),
        ] {
            let said = match text.parse::<StoreUrl>() {
                Ok(url) => format!("{url} {url:?}"),
                Err(error) => format!("{error} {error:?}"),
            };
            assert!(said.contains(shown) && !said.contains("s3cret"), "{text}: {said}");
        }
    }

    #[test]
    fn only_an_unchecked_remote_host_is_exposed() {
        let is_exposed = |text: &str| text.parse::<StoreUrl>().unwrap().is_exposed();
        assert!(is_exposed("postgres://db/shop?sslmode=require"));
        assert!(!is_exposed("postgres://127.0.0.1/shop"));
        assert!(!is_exposed("postgres://%2Frun%2Fpostgresql/shop"));
    }
}
