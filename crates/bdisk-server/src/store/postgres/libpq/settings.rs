//! Gathering libpq's settings. The URL comes first, then the service file, then the environment.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::Problem;

const EXAMPLE: &str = "postgres://USER:PASSWORD@HOST/DATABASE";
/// Where Debian's libpq looks for the services of all users.
const SYSTEM_SERVICES: &str = "/etc/postgresql-common";

/// The settings that are honoured, each with its variable.
const HONOURED: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("client_encoding", None),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("service", Some("PGSERVICE")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcompression", None),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
];

/// Settings that ask for safety which the client cannot give, each with its variable and what to do instead.
const REFUSED: &[(&str, Option<&str>, &str)] = &[
    ("min_protocol_version", Some("PGMINPROTOCOLVERSION"), "leave it out"),
    ("require_auth", Some("PGREQUIREAUTH"), "channel_binding=require insists on SCRAM"),
    ("requirepeer", Some("PGREQUIREPEER"), "keep the socket where only PostgreSQL can write"),
    ("sslpassword", None, "decrypt the key with `openssl pkey`"),
];

/// The variables of a process. `HOME` is the user's home directory.
pub(super) type Environment = BTreeMap<String, Vec<u8>>;

pub(super) fn environment() -> Environment {
    let home = std::env::home_dir().map(|home| ("HOME".into(), home.into_os_string()));
    let variables = std::env::vars_os().chain(home);
    variables
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_encoded_bytes())))
        .collect()
}

/// Each value is kept as bytes, since a password need not be text.
#[derive(Default)]
pub(super) struct Settings {
    values: BTreeMap<&'static str, Vec<u8>>,
    home: Option<PathBuf>,
}

impl Settings {
    pub(super) fn gather(url: &str, environment: &Environment) -> Result<Self, Problem> {
        let path = |name: &str| environment.get(name).map(|path| PathBuf::from(text(path)));
        let mut settings = Self { home: path("HOME"), ..Self::default() };
        settings.read_url(url.trim())?;
        let names_roots = settings.get("sslrootcert").is_some();

        if let Some(service) = settings.bytes("service").or(environment.get("PGSERVICE")).cloned() {
            let own = path("PGSERVICEFILE").or_else(|| settings.in_home(".pg_service.conf"));
            let shared = path("PGSYSCONFDIR").unwrap_or(SYSTEM_SERVICES.into());
            let files = own.into_iter().chain([shared.join("pg_service.conf")]);
            settings.fall_back_on(Self::of_service(&text(&service), files)?);
        }
        settings.fall_back_on(Self::of_environment(environment)?);

        // Where libpq would go on in plain text if the certificate failed, a URL that names its roots does not.
        if names_roots || settings.get("sslrootcert").as_deref() == Some("system") {
            settings.values.entry("sslmode").or_insert_with(|| "verify-full".into());
        }
        Ok(settings)
    }

    fn read_url(&mut self, url: &str) -> Result<(), Problem> {
        let rest = ["postgres://", "postgresql://"].iter().find_map(|s| url.strip_prefix(s));
        let rest = rest.ok_or_else(|| format!("write it as {EXAMPLE}"))?;
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // Part of the password would pass for a host or a user, and be shown.
        if login.contains(['@', '/', '?']) {
            return Err("in a password or a name, write @ as %40, / as %2F and ? as %3F".into());
        }
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) =
            hosts.split(',').map(host_and_port).collect::<Result<_, _>>()?;
        let (hosts, ports) = (hosts.join(","), ports.join(","));
        let parts = [user, password, &hosts, &ports, database];
        for (name, value) in ["user", "password", "host", "port", "dbname"].into_iter().zip(parts) {
            if !value.is_empty() {
                self.set(name, unescape(value)?)?;
            }
        }

        let mut follows_password = false;
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let set = match parameter.split_once('=') {
                Some((name, value)) => self.set(&text(&unescape(name)?), unescape(value)?),
                None => Err(format!("the parameter {parameter} has no value")),
            };
            match set {
                // This may be the rest of the password.
                Err(_) if follows_password => {
                    return Err("a parameter is unknown or refused, after the password; \
                                put that last to see which, and write & in it as %26"
                        .into());
                }
                set => set?,
            }
            follows_password |= parameter.starts_with("password=");
        }
        Ok(())
    }

    /// The first file that has the service counts.
    fn of_service(service: &str, files: impl Iterator<Item = PathBuf>) -> Result<Self, Problem> {
        let heading = format!("[{service}]");
        for file in files.filter(|file| file.exists()) {
            let content = text(&read(&file)?);
            let mut lines = content.lines().map(str::trim).skip_while(|&line| line != heading);
            if lines.next().is_none() {
                continue;
            }
            let mut settings = Self::default();
            let lines = lines.take_while(|line| !line.starts_with('['));
            for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
                let mut one = Self::default();
                line.split_once('=')
                    .ok_or_else(|| "a line is not NAME=VALUE".into())
                    .and_then(|(name, value)| one.set(name, value.into()))
                    .map_err(|problem| format!("in {heading} of {}, {problem}", file.display()))?;
                settings.fall_back_on(one);
            }
            return Ok(settings);
        }
        Err(format!("no service file has {heading}; name the one that does in PGSERVICEFILE"))
    }

    fn of_environment(environment: &Environment) -> Result<Self, Problem> {
        let refused = REFUSED.iter().map(|&(name, variable, _)| (name, variable));
        let all = [("requiressl", Some("PGREQUIRESSL"))].into_iter().chain(refused);
        let mut settings = Self::default();
        for (name, variable) in all.chain(HONOURED.iter().copied()) {
            if let Some((variable, value)) = variable.and_then(|v| environment.get_key_value(v))
                && !value.is_empty()
            {
                let set = settings.set(name, value.clone());
                set.map_err(|problem| format!("{variable} is set, but {problem}"))?;
            }
        }
        Ok(settings)
    }

    fn set(&mut self, name: &str, value: Vec<u8>) -> Result<(), Problem> {
        let (name, value) = match (name, &value[..]) {
            ("ssl", b"true") | ("requiressl", [b'1', ..]) => ("sslmode", "require".into()),
            ("requiressl", _) => ("sslmode", "prefer".into()),
            ("keepalives_retries", _) => ("keepalives_count", value),
            _ => (name, value),
        };
        let Some(&(name, _)) = HONOURED.iter().find(|(known, _)| *known == name) else {
            let refused = REFUSED.iter().find(|(known, ..)| *known == name);
            let remedy = refused.map_or("leave it out", |(.., remedy)| remedy);
            return Err(format!("bdisk does not support the setting {name}; {remedy}"));
        };
        self.values.insert(name, value);
        Ok(())
    }

    fn fall_back_on(&mut self, other: Self) {
        for (name, value) in other.values {
            self.values.entry(name).or_insert(value);
        }
    }

    /// An empty value hides those of later sources, and then stands for the default.
    pub(super) fn bytes(&self, name: &str) -> Option<&Vec<u8>> {
        debug_assert!(HONOURED.iter().any(|(known, _)| *known == name), "{name} is never set");
        self.values.get(name).filter(|value| !value.is_empty())
    }

    pub(super) fn get(&self, name: &str) -> Option<String> {
        self.bytes(name).map(|value| text(value))
    }

    pub(super) fn list(&self, name: &str) -> Vec<String> {
        self.get(name).map_or_else(Vec::new, |list| list.split(',').map(Into::into).collect())
    }

    pub(super) fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Problem> {
        self.get(name).map(|value| parse(name, &value)).transpose()
    }

    /// What the setting stands for among `choices`, if it is set.
    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, Problem> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&value));
        chosen.map(|&(_, meaning)| Some(meaning)).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            format!("for bdisk, {name} is {}", words.join(" or "))
        })
    }

    /// Refuses all values of a setting but those that the client meets anyway.
    pub(super) fn allow(&self, name: &str, values: &[&str]) -> Result<(), Problem> {
        let choices: Vec<_> = values.iter().map(|&value| (value, ())).collect();
        self.choice(name, &choices).map(drop)
    }

    /// The file that a setting names, or else its default in the home directory.
    pub(super) fn file(&self, name: &str, default: &str) -> Option<PathBuf> {
        self.get(name).map(Into::into).or_else(|| self.in_home(default))
    }

    fn in_home(&self, path: &str) -> Option<PathBuf> {
        self.home.as_ref().map(|home| home.join(path))
    }
}

fn host_and_port(both: &str) -> Result<(&str, &str), Problem> {
    let Some(bracketed) = both.strip_prefix('[') else {
        return Ok(both.split_once(':').unwrap_or((both, "")));
    };
    let split = bracketed.split_once("]:").or_else(|| Some((bracketed.strip_suffix(']')?, "")));
    let split = split.filter(|(host, _)| !host.is_empty());
    split.ok_or_else(|| "write an IPv6 address as [::1] or [::1]:5432".into())
}

fn unescape(escaped: &str) -> Result<Vec<u8>, Problem> {
    let bytes: Vec<u8> = percent_decode_str(escaped).collect();
    if bytes.contains(&0) { Err("it may not hold %00".into()) } else { Ok(bytes) }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The value is not shown: a password that lacks its `@HOST` passes for a port.
pub(super) fn parse<T: FromStr>(name: &str, value: &str) -> Result<T, Problem> {
    value.trim().parse().map_err(|_| format!("invalid value for option `{name}`"))
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>, Problem> {
    std::fs::read(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))
}

/// Reads a file that others must have no access to. If `root_may_share`, root may let a group read its own.
pub(super) fn read_secret(path: &Path, root_may_share: bool) -> Result<Vec<u8>, Problem> {
    #[cfg(unix)]
    if let Ok(file) = path.metadata() {
        use std::os::unix::fs::MetadataExt;
        let forbidden = if root_may_share && file.uid() == 0 { 0o037 } else { 0o077 };
        if file.mode() & forbidden != 0 {
            return Err(format!("others have access to {}; run chmod 600 on it", path.display()));
        }
    }
    read(path)
}
