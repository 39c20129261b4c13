//! `bdisk serve`: the server, until a signal stops it.

use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use bdisk_net::Groups;
use bdisk_schedule::Schedule;
use bdisk_server::{Config, Handle, Limits, Server};
use bdisk_text::units::{format_rate, parse_rate, parse_size};
use bdisk_txn::Protocol;
use serde_json::json;

use crate::connect::positive_duration;
use crate::http;
use crate::output::Output;
use crate::runtime::{hangups, stop_signal};

const MIN_RATE_BPS: u64 = 1000;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The data directory, which is made if need be
    #[arg(long, value_name = "DIR", default_value = "bdisk-data")]
    data: PathBuf,
    #[command(flatten)]
    schedule: ScheduleSource,
    /// The network interface to broadcast on [default: loopback]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The multicast group for reports; pages use the next address
    #[arg(long, value_name = "ADDR:PORT", default_value_t)]
    group: Groups,
    /// The time to live of datagrams [default: 0 on loopback, else 1]
    #[arg(long, value_name = "N")]
    ttl: Option<u8>,
    /// Where to accept uplinks [default: port 7401 on the interface's address]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<SocketAddr>,
    /// Where to serve the dashboard, metrics and health check, or `off` [default: 127.0.0.1:7402]
    #[arg(long, value_name = "ADDR:PORT")]
    http: Option<http::Setting>,
    /// The concurrency control
    #[arg(long, value_name = "NAME", default_value = Protocol::default().name())]
    protocol: Protocol,
    /// Make the broadcast unreadable without a ticket
    #[arg(long)]
    encrypt: bool,
    /// How many offline transactions may hold a write lease on one key [default: 1]
    #[arg(long, value_name = "N")]
    lease_limit: Option<NonZeroUsize>,
    /// The longest lease that is granted [default: 1h]
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    max_lease: Option<Duration>,
    /// How long an offline transaction waits for the leases of others before it loses its own [default: 10s]
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    lease_wait: Option<Duration>,
    #[command(flatten)]
    cells: CellArgs,
    #[command(flatten)]
    limits: LimitArgs,
}

#[derive(Clone, clap::Args)]
struct ScheduleSource {
    /// What to air and how often, read again on SIGHUP [default: one flat disk]
    #[arg(long = "schedule", value_name = "FILE")]
    file: Option<PathBuf>,
    /// The rate of the broadcast, in place of the schedule's [default: 100mbit]
    #[arg(long, value_name = "R", value_parser = rate)]
    rate: Option<u64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Several cells")]
struct CellArgs {
    /// Keep the database in PostgreSQL, where several servers can share it: postgres://USER@HOST/DATABASE
    // Text, since clap would quote a URL that does not parse, password and all.
    #[arg(long, value_name = "URL", env = "BDISK_STORE", hide_env_values = true)]
    store: Option<String>,
    /// Where the other cells reach this one's uplink [default: where agents do]
    #[arg(long, value_name = "ADDR:PORT", requires = "store")]
    peer_address: Option<SocketAddr>,
    /// How much of the commit log to keep for the other cells [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "store")]
    log_size: Option<u64>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits on uplinks")]
struct LimitArgs {
    /// Open uplinks [default: 4096]
    #[arg(long, value_name = "N")]
    max_connections: Option<NonZeroUsize>,
    /// Open uplinks of one ticket [default: 2048]
    #[arg(long, value_name = "N")]
    max_ticket_connections: Option<NonZeroUsize>,
    /// Requests a second from one ticket [default: 200000]
    #[arg(long, value_name = "N")]
    max_ticket_requests: Option<NonZeroU32>,
    /// How long a connection has to show its ticket [default: 5s]
    #[arg(long, value_name = "D", value_parser = positive_duration)]
    handshake_timeout: Option<Duration>,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let (mut stop, mut hangup) = (pin!(stop_signal()), hangups());
    let config = args.config()?;
    let port = match args.http {
        Some(setting) => http::Port::open(setting).await?,
        None => http::Port::open_default().await,
    };
    let server = Server::start(config.clone()).await?;
    let http = port.map(|port| port.serve(http::Subject::Server(server.handle())));
    let announced = announce(&server, &config, http, out);
    while announced.is_ok() {
        tokio::select! {
            () = &mut stop => break,
            // Stopping it then gives the error.
            () = server.crashed() => break,
            () = hangup() => args.schedule.reload(server.handle()).await,
        }
    }
    server.stop().await?;
    tracing::info!("stopped");
    announced
}

impl Args {
    fn config(&self) -> anyhow::Result<Config> {
        let mut config = Config::new(&self.data);
        config.store = self
            .cells
            .store
            .as_deref()
            .filter(|url| !url.is_empty())
            .map(str::parse)
            .transpose()?;
        config.peer_address = self.cells.peer_address;
        config.log_bytes = self.cells.log_size.unwrap_or(config.log_bytes);
        config.schedule = self.schedule.load()?;
        config.interface = self.interface.clone();
        config.groups = self.group;
        config.ttl = self.ttl.map(u32::from);
        config.listen = self.listen;
        config.protocol = self.protocol;
        config.encrypt = self.encrypt;
        config.leases.limit = self.lease_limit.map_or(config.leases.limit, usize::from);
        config.leases.longest = self.max_lease.unwrap_or(config.leases.longest);
        config.leases.wait = self.lease_wait.unwrap_or(config.leases.wait);
        self.limits.apply(&mut config.limits);
        Ok(config)
    }
}

impl LimitArgs {
    fn apply(&self, limits: &mut Limits) {
        limits.connections = self.max_connections.map_or(limits.connections, Into::into);
        limits.ticket_connections =
            self.max_ticket_connections.map_or(limits.ticket_connections, Into::into);
        limits.ticket_requests_per_second =
            self.max_ticket_requests.map_or(limits.ticket_requests_per_second, Into::into);
        limits.handshake_time = self.handshake_timeout.unwrap_or(limits.handshake_time);
    }
}

impl ScheduleSource {
    fn load(&self) -> anyhow::Result<Schedule> {
        let mut schedule =
            self.file.as_deref().map(Schedule::load).transpose()?.unwrap_or_default();
        schedule.rate_bps = self.rate.unwrap_or(schedule.rate_bps);
        Ok(schedule)
    }

    async fn reload(&self, server: Handle) {
        let Some(file) = &self.file else {
            return tracing::warn!("nothing to reload: the server was started without --schedule");
        };
        let reloaded = async { anyhow::Ok(server.reschedule(self.load()?).await?) };
        match reloaded.await {
            Ok(()) => tracing::info!("reloaded the schedule {}", file.display()),
            Err(error) => tracing::error!("the old schedule stays on the air: {error:#}"),
        }
    }
}

fn rate(text: &str) -> anyhow::Result<u64> {
    let bps = parse_rate(text)?;
    anyhow::ensure!(bps >= MIN_RATE_BPS, "it is too slow; use at least 1kbit");
    Ok(bps)
}

/// Says where everything is. Scripts take this as the sign that the server is ready.
fn announce(
    server: &Server,
    config: &Config,
    http: Option<SocketAddr>,
    out: Output,
) -> anyhow::Result<()> {
    let (data, interface) = (config.data.display(), server.interface().name());
    let (reports, pages) = (config.groups.reports(), config.groups.pages());
    let (admin, listen) = (server.admin_ticket().display(), server.listen_ticket().display());
    let uplink = server.uplink_address();
    if out.json {
        return out.row(&json!({
            "ready": true,
            "data": data.to_string(),
            "store": config.store.as_ref().map(ToString::to_string),
            "interface": interface,
            "group": reports,
            "page_group": pages,
            "rate_bps": config.schedule.rate_bps,
            "encrypted": config.encrypt,
            "protocol": config.protocol.name(),
            "uplink": uplink,
            "http": http,
            "admin_ticket": admin.to_string(),
            "listen_ticket": listen.to_string(),
        }));
    }
    let rate = format_rate(config.schedule.rate_bps);
    let security = if config.encrypt { "signed and encrypted" } else { "signed" };
    out.write(|to| {
        writeln!(to, "ready: on the air on {interface} at {rate}, {security}")?;
        writeln!(to, "reports        {reports}")?;
        writeln!(to, "pages          {pages}")?;
        writeln!(to, "uplink         {uplink}")?;
        if let Some(http) = http {
            writeln!(to, "dashboard      http://{http}/")?;
        }
        if let Some(store) = &config.store {
            writeln!(to, "store          {store}")?;
        }
        writeln!(to, "data           {data}")?;
        writeln!(to, "admin ticket   {admin}")?;
        writeln!(to, "listen ticket  {listen}")
    })
}
