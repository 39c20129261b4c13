//! The flags of every command that reaches a server.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use bdisk_agent::{Agent, Builder, ErrorKind, Ticket};
use bdisk_agent_driver::ticket_fields;
use bdisk_text::units::{format_duration, parse_duration, parse_size};

pub(crate) const DEFAULT_TICKET: &str = "bdisk-data/admin.ticket";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// How to reach a server.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Reaching the server")]
pub(crate) struct Reach {
    /// The ticket: where to listen, whom to trust, and what it may do
    #[arg(long, value_name = "FILE", env = "BDISK_TICKET")]
    #[arg(default_value = DEFAULT_TICKET)]
    pub(crate) ticket: PathBuf,
    /// The network interface to listen on [default: the one on the server's network]
    #[arg(long, value_name = "NAME")]
    pub(crate) interface: Option<String>,
    /// How long to wait [default: 30s for the server, and as long as it takes for a cycle]
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    pub(crate) timeout: Option<Duration>,
}

impl Reach {
    pub(crate) fn ticket(&self) -> anyhow::Result<Ticket> {
        Ok(Ticket::load(&self.ticket)?)
    }

    /// `--timeout`, or its default.
    pub(crate) fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    /// An agent with these settings, which mirrors nothing yet.
    pub(crate) fn builder(&self) -> anyhow::Result<Builder> {
        Ok(self.builder_for(self.ticket()?))
    }

    /// As [`builder`](Self::builder), with a ticket that is already loaded.
    pub(crate) fn builder_for(&self, ticket: Ticket) -> Builder {
        let builder = Agent::builder(ticket).timeout(self.timeout());
        match &self.interface {
            Some(name) => builder.interface(name),
            None => builder,
        }
    }

    /// Gives the server `--timeout` to answer.
    pub(crate) async fn answer<T>(
        &self,
        ticket: &Ticket,
        answer: impl Future<Output = bdisk_agent::Result<T>>,
    ) -> anyhow::Result<T> {
        let Ok(answer) = tokio::time::timeout(self.timeout(), answer).await else {
            let uplink = ticket_fields(ticket).uplink.as_ref();
            let at = uplink.map(|uplink| format!(" at {}", uplink.address)).unwrap_or_default();
            return Err(anyhow!(
                "timed out: the server{at} did not answer within {}; check that it runs, or raise --timeout",
                format_duration(self.timeout())
            ));
        };
        Ok(answer?)
    }
}

/// How to reach a server and read from it.
#[derive(Clone, clap::Args)]
pub(crate) struct Reading {
    #[command(flatten)]
    pub(crate) reach: Reach,
    /// Never open the uplink: read from the broadcast alone
    #[arg(long)]
    pub(crate) listen_only: bool,
    /// The age past which the copy is stale, or `none` for no bound
    #[arg(long, value_name = "D", default_value = "5s", value_parser = max_age)]
    // The full path keeps clap from taking the `Option` to mean an optional flag.
    pub(crate) max_age: std::option::Option<Duration>,
    /// Ignore a broadcast whose signed time is this far behind the clock here, such as a replay
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    pub(crate) max_clock_lag: Option<Duration>,
}

impl Reading {
    /// An agent with these settings, which mirrors nothing yet.
    pub(crate) fn builder(&self) -> anyhow::Result<Builder> {
        Ok(self.builder_for(self.reach.ticket()?))
    }

    /// As [`builder`](Self::builder), with a ticket that is already loaded.
    pub(crate) fn builder_for(&self, ticket: Ticket) -> Builder {
        let mut builder = self.reach.builder_for(ticket).max_age(self.max_age);
        if let Some(lag) = self.max_clock_lag {
            builder = builder.max_clock_lag(lag);
        }
        if self.listen_only { builder.listen_only() } else { builder }
    }

    /// Whether to talk to the server, and not only listen.
    pub(crate) fn uses_uplink(&self, ticket: &Ticket) -> bool {
        ticket.has_uplink() && !self.listen_only
    }

    /// An agent for one read.
    ///
    /// With an uplink it has seen every commit acknowledged so far, and pulls what it reads. Without, it has
    /// loaded `prefixes` from the carousel. Only `--timeout` and `--max-age` limit how long data may take to come.
    pub(crate) async fn one_shot(&self, prefixes: &[&[u8]]) -> anyhow::Result<Agent> {
        let ticket = self.reach.ticket()?;
        let patience = self.reach.timeout.unwrap_or(Duration::MAX);
        let builder = self.builder_for(ticket.clone()).timeout(patience);
        if self.uses_uplink(&ticket) {
            let agent = builder.connect().await?;
            match self.reach.answer(&ticket, async { Ok(agent.sync().await) }).await? {
                // The server's store has failed, and it goes on airing what it had.
                Err(error) if error.kind() == ErrorKind::Unknown => tracing::warn!("{error}"),
                synced => synced?,
            }
            return Ok(agent);
        }
        let agent = prefixes.iter().fold(builder, Builder::mirror).connect().await?;
        tokio::time::timeout(patience, agent.ready()).await.map_err(|_| {
            let cause = match agent.age() {
                Some(_) => "the pages have not all come round; allow more time than a cycle",
                None => "the server has not been heard; `bdisk doctor` looks for the cause",
            };
            anyhow!("timed out after {}: {cause}", format_duration(patience))
        })??;
        Ok(agent)
    }
}

/// What an agent that stays up keeps.
#[derive(Clone, clap::Args)]
pub(crate) struct Replica {
    /// Mirror the keys under this prefix; may be repeated [default: all, or none with --cache]
    #[arg(long = "prefix", value_name = "P")]
    prefixes: Vec<OsString>,
    /// The size of the cache for keys outside the mirrors [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
}

impl Replica {
    pub(crate) fn apply(&self, builder: Builder) -> Builder {
        let prefixes = self.prefixes.iter().map(|prefix| prefix.as_encoded_bytes());
        let builder = prefixes.fold(builder, Builder::mirror);
        match self.cache {
            Some(bytes) => builder.cache(bytes.try_into().unwrap_or(usize::MAX)),
            None if self.prefixes.is_empty() => builder.mirror(""),
            None => builder,
        }
    }
}

/// For clap: a duration above zero.
pub(crate) fn positive_duration(text: &str) -> anyhow::Result<Duration> {
    let duration = parse_duration(text)?;
    anyhow::ensure!(!duration.is_zero(), "it must be above zero");
    Ok(duration)
}

fn max_age(text: &str) -> anyhow::Result<Option<Duration>> {
    if text.trim().eq_ignore_ascii_case("none") {
        return Ok(None);
    }
    positive_duration(text).map(Some).map_err(|error| anyhow!("{error}; `none` is no bound"))
}
