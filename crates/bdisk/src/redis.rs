//! The flags that make `bdisk agent` serve Redis clients.

use std::net::SocketAddr;
use std::path::PathBuf;

use bdisk_agent::Agent;
use bdisk_gateway::{Config, Gateway, Password};

use crate::exit::bad_input;

/// No flag takes the password itself, since other users can read a command line.
const PASSWORD_VARIABLE: &str = "BDISK_REDIS_PASSWORD";
const PASSWORD_FILE_BYTES: u64 = 64 << 10;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("redis_listener").multiple(true))]
pub(crate) struct Redis {
    /// Serve Redis clients at this address, such as 127.0.0.1:6380; beyond loopback it needs a password
    #[arg(long, value_name = "ADDR:PORT", group = "redis_listener")]
    redis: Option<SocketAddr>,
    /// Serve Redis clients on this Unix socket
    #[arg(long, value_name = "PATH", group = "redis_listener")]
    redis_socket: Option<PathBuf>,
    /// A file with the password that Redis clients must give [else: BDISK_REDIS_PASSWORD]
    #[arg(long, value_name = "FILE", requires = "redis_listener")]
    redis_password_file: Option<PathBuf>,
}

impl Redis {
    /// Starts the gateway, if one was asked for. It serves until it is dropped.
    pub(crate) async fn start(self, agent: &Agent) -> anyhow::Result<Option<Gateway>> {
        if self.redis.is_none() && self.redis_socket.is_none() {
            return Ok(None);
        }
        let mut config = Config::default();
        config.password = self.password()?;
        config.address = self.redis;
        config.socket = self.redis_socket.clone();
        config.check().map_err(|error| {
            bad_input(format!("{error}; give --redis-password-file, or set {PASSWORD_VARIABLE}"))
        })?;
        let gateway = Gateway::start(agent.clone(), config).await?;
        if let Some(address) = gateway.address() {
            tracing::info!("serving Redis clients on {address}");
        }
        if let Some(path) = self.redis_socket {
            tracing::info!("serving Redis clients on {}", path.display());
        }
        Ok(Some(gateway))
    }

    fn password(&self) -> anyhow::Result<Option<Password>> {
        let (source, bytes) = match (&self.redis_password_file, std::env::var_os(PASSWORD_VARIABLE))
        {
            (Some(path), _) => {
                let text = bdisk_text::read_file(path, PASSWORD_FILE_BYTES);
                let text = text.map_err(bad_input)?;
                (path.display().to_string(), text.trim_matches(['\r', '\n']).into())
            }
            (None, Some(value)) => (PASSWORD_VARIABLE.to_owned(), value.into_encoded_bytes()),
            (None, None) => return Ok(None),
        };
        let password = Password::new(&bytes).filter(|_| !bytes.contains(&b'\n'));
        let longest = Password::MAX_BYTES;
        password.map(Some).ok_or_else(|| {
            bad_input(format!("{source}: the password must be one line of 1 to {longest} bytes"))
        })
    }
}
