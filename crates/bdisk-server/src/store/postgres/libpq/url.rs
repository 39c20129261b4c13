//! Where PostgreSQL is, and how to log in.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslNegotiation, TargetSessionAttrs};

use super::settings::{self, Environment, Settings};
use super::tls::{Mode, Tls};
use super::{Problem, password};
use crate::Error;

const DEFAULT_PORT: u16 = 5432;
/// How long one address may take to log in. libpq waits for ever, and so would a failover.
const CONNECT_TIME: Duration = Duration::from_secs(3);
const KEEPALIVE_TIME: Duration = Duration::from_secs(1);

/// A `postgres://` URL, completed from the environment. Neither `Display`, `Debug` nor any error shows its password.
#[derive(Clone)]
pub struct StoreUrl {
    /// What is the same for all hosts.
    pub(super) config: Config,
    pub(super) hosts: Vec<Host>,
    pub(super) tls: Tls,
    pub(super) connect_time: Duration,
    password_file: Option<PathBuf>,
    /// The index of the host that last took a login. Clones share it, so that a silent host delays only one.
    pub(super) last_host: Arc<AtomicUsize>,
}

#[derive(Clone, Debug)]
pub(super) struct Host {
    /// A name, an address, or the directory of a socket.
    pub(super) name: String,
    /// From `hostaddr`. The name then serves only to check the certificate and to find the password.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Host {
    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with(['/', '@'])
    }

    fn is_local(&self) -> bool {
        let address = self.address.or_else(|| self.name.parse().ok());
        self.is_socket() || address.map_or(self.name == "localhost", |ip| ip.is_loopback())
    }
}

impl FromStr for StoreUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text, &settings::environment()).map_err(|problem| {
            Error::bad_input(format!("cannot use the URL of the store: {problem}"))
        })
    }
}

impl StoreUrl {
    pub(super) fn parse(text: &str, environment: &Environment) -> Result<Self, Problem> {
        let settings = Settings::gather(text, environment)?;
        let tls = Tls::new(&settings)?;
        let (config, mut hosts) = (config(&settings, tls.mode)?, hosts(&settings, tls.mode)?);
        let orders = [("disable", false), ("random", true)];
        if settings.choice("load_balance_hosts", &orders)? == Some(true) {
            fastrand::shuffle(&mut hosts);
        }
        // Each login reads the files anew, so that they can be renewed. Their first reading is a check.
        if let Some(host) = hosts.iter().find(|host| !host.is_socket())
            && !matches!(tls.mode, Mode::Disable | Mode::Allow)
        {
            tls.connector(&host.name)?;
        }
        Ok(Self {
            config,
            hosts,
            tls,
            connect_time: seconds(&settings, "connect_timeout")?.unwrap_or(CONNECT_TIME),
            password_file: settings.file("passfile", ".pgpass"),
            last_host: Arc::default(),
        })
    }

    /// Whether the server's keys could cross a network to a peer that has not proved who it is.
    pub(crate) fn is_exposed(&self) -> bool {
        !self.tls.always_verifies() && !self.hosts.iter().all(Host::is_local)
    }

    /// What the password file has for a host, unless a password was given.
    pub(super) fn filed_password(&self, host: &Host) -> Result<Option<Vec<u8>>, Problem> {
        let file = self.password_file.as_ref().filter(|_| self.config.get_password().is_none());
        let Some(file) = file.filter(|file| file.is_file()) else { return Ok(None) };
        let name = if host.name == default_socket_directory() { "localhost" } else { &host.name };
        let [database, user] =
            [self.config.get_dbname(), self.config.get_user()].map(Option::unwrap_or_default);
        let content = settings::read_secret(file, false)?;
        Ok(password::find(&content, [name, &host.port.to_string(), database, user]))
    }
}

fn config(settings: &Settings, mode: Mode) -> Result<Config, Problem> {
    settings.allow("client_encoding", &["UTF8", "UTF-8", "auto"])?;
    settings.allow("gssencmode", &["disable", "prefer"])?;
    settings.allow("target_session_attrs", &["any", "read-write", "primary"])?;

    let mut config = Config::new();
    // A standby may lag, and what it holds would pass for current.
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    let user = settings.get("user").or_else(|| whoami::username().ok());
    let user = user.ok_or("it names no user, and this process has none")?;
    config.dbname(settings.get("dbname").unwrap_or_else(|| user.clone())).user(user);
    let name = settings.get("application_name").or(settings.get("fallback_application_name"));
    config.application_name(name.unwrap_or("bdisk".into()));
    if let Some(password) = settings.bytes("password") {
        config.password(password);
    }
    if let Some(options) = settings.get("options") {
        config.options(options);
    }

    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = settings.choice("channel_binding", &bindings)? {
        config.channel_binding(binding);
    }
    if settings.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true) {
        if mode < Mode::Require {
            return Err("sslnegotiation=direct needs sslmode=require or stronger".into());
        }
        config.ssl_negotiation(SslNegotiation::Direct);
    }

    config.keepalives(settings.number::<i32>("keepalives")? != Some(0));
    config.keepalives_idle(seconds(settings, "keepalives_idle")?.unwrap_or(KEEPALIVE_TIME));
    config.keepalives_interval(seconds(settings, "keepalives_interval")?.unwrap_or(KEEPALIVE_TIME));
    if let Some(count) = positive(settings, "keepalives_count")? {
        config.keepalives_retries(count);
    }
    if let Some(milliseconds) = positive(settings, "tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(config)
}

/// Zero or less stands for the default.
fn positive(settings: &Settings, name: &str) -> Result<Option<u32>, Problem> {
    Ok(settings.number::<i32>(name)?.filter(|&number| number > 0).map(i32::cast_unsigned))
}

fn seconds(settings: &Settings, name: &str) -> Result<Option<Duration>, Problem> {
    Ok(positive(settings, name)?.map(|seconds| Duration::from_secs(seconds.into())))
}

fn hosts(settings: &Settings, mode: Mode) -> Result<Vec<Host>, Problem> {
    let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|name| settings.list(name));
    let count = names.len().max(addresses.len()).max(1);
    if [&names, &addresses].iter().any(|list| !list.is_empty() && list.len() != count) {
        return Err("host and hostaddr list different numbers of hosts".into());
    } else if ports.len() > 1 && ports.len() != count {
        return Err("give one port, or one for each host".into());
    }
    let host = |index: usize| {
        let [name, address, port] =
            [names.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                .map(|item| item.filter(|item| !item.is_empty()));
        if name.is_none() && address.is_some() && mode == Mode::VerifyFull {
            return Err("sslmode=verify-full needs a host beside each hostaddr".into());
        }
        Ok(Host {
            name: name.or(address).map_or(default_socket_directory(), String::as_str).into(),
            address: address.map(|address| settings::parse("hostaddr", address)).transpose()?,
            port: port.map_or(Ok(DEFAULT_PORT), |port| settings::parse("port", port))?,
        })
    };
    (0..count).map(host).collect()
}

/// Linux distributions build libpq with the first, and PostgreSQL itself with the second.
fn default_socket_directory() -> &'static str {
    const PACKAGED: &str = "/var/run/postgresql";
    if Path::new(PACKAGED).is_dir() { PACKAGED } else { "/tmp" }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.address.map_or_else(|| self.name.replace('/', "%2F"), |ip| ip.to_string());
        let (open, close) = if name.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{open}{name}{close}:{}", self.port)
    }
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> = self.hosts.iter().map(Host::to_string).collect();
        let [user, database] =
            [self.config.get_user(), self.config.get_dbname()].map(Option::unwrap_or_default);
        write!(f, "postgres://{user}@{}/{database}", hosts.join(","))
    }
}

impl fmt::Debug for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
