//! A server of the test's own, on a group and a port of its own.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use bdisk_agent::{Agent, Builder, Entry, Ticket};
use bdisk_net::Groups;
use bdisk_schedule::Schedule;
use bdisk_server::{Config, Server, Status};
use tempfile::TempDir;

/// Long enough for the slowest machine. Only a failing test waits it out.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Cell {
    pub(crate) config: Config,
    server: Option<Server>,
    _dir: TempDir,
}

impl Cell {
    /// `schedule` is added to a low rate.
    pub(crate) async fn start(schedule: &str) -> Self {
        Self::start_with(schedule, |_| {}).await
    }

    pub(crate) async fn start_with(schedule: &str, adjust: impl FnOnce(&mut Config)) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut config = Config::new(dir.path().join("data"));
        config.schedule = slow(schedule);
        config.groups = own_groups();
        config.listen = Some((Ipv4Addr::LOCALHOST, 0).into());
        adjust(&mut config);
        let mut cell = Self { config, server: None, _dir: dir };
        cell.resume().await;
        cell
    }

    pub(crate) async fn stop(&mut self) {
        self.server.take().unwrap().stop().await.unwrap();
    }

    /// Starts the server again, where the tickets say that it is.
    pub(crate) async fn resume(&mut self) {
        let server = Server::start(self.config.clone()).await.unwrap();
        self.config.listen = Some(server.uplink_address());
        self.server = Some(server);
    }

    pub(crate) fn server(&self) -> &Server {
        self.server.as_ref().unwrap()
    }

    pub(crate) async fn status(&self) -> Status {
        self.server().handle().status().await.unwrap()
    }

    pub(crate) fn admin_ticket(&self) -> Ticket {
        Ticket::load(self.config.data.join("admin.ticket")).unwrap()
    }

    pub(crate) fn listen_ticket(&self) -> Ticket {
        Ticket::load(self.config.data.join("listen.ticket")).unwrap()
    }

    pub(crate) fn builder(&self) -> Builder {
        patient(self.admin_ticket())
    }

    /// An agent that mirrors everything and may write it, loaded and up to date.
    pub(crate) async fn mirror(&self) -> Agent {
        let agent = self.builder().mirror("").connect().await.unwrap();
        agent.sync().await.unwrap();
        agent.ready().await.unwrap();
        agent
    }

    /// An agent that mirrors everything and cannot send.
    pub(crate) async fn listener(&self) -> Agent {
        patient(self.listen_ticket()).mirror("").connect().await.unwrap()
    }

    /// Seals what there is and nothing after it, so that a test can take its time over dating a commit back.
    pub(crate) async fn hold_seal(&self) {
        self.sealed().await;
        self.server().handle().reschedule(slow("seal_lag = \"1h\"")).await.unwrap();
    }

    pub(crate) async fn release_seal(&self) {
        self.server().handle().reschedule(slow("")).await.unwrap();
        self.sealed().await;
    }

    async fn sealed(&self) {
        until(async || {
            let status = self.status().await;
            status.seal == status.timestamp
        })
        .await;
    }

    /// Commits these pairs as one transaction.
    pub(crate) async fn put(&self, pairs: &[(&str, &str)]) {
        let mut txn = self.builder().connect().await.unwrap().begin();
        pairs.iter().for_each(|(key, value)| txn.put(key, value));
        txn.commit().await.unwrap();
    }
}

pub(crate) fn patient(ticket: Ticket) -> Builder {
    Agent::builder(ticket).timeout(PATIENCE).max_age(PATIENCE)
}

fn slow(schedule: &str) -> Schedule {
    let rate = if schedule.contains("rate =") { "" } else { "rate = \"4mbit\"\n" };
    // Under `mvt`, a test that interleaves transactions waits this out where one blocks another.
    let locks = if schedule.contains("lock_timeout") { "" } else { "lock_timeout = \"200ms\"\n" };
    Schedule::parse(&format!("{rate}{locks}{schedule}")).unwrap()
}

fn own_groups() -> Groups {
    let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
    let address = Ipv4Addr::new(239, 255, fastrand::u8(100..200), 2 * fastrand::u8(1..127));
    Groups::new(SocketAddr::from((address, port))).unwrap()
}

/// Waits until `condition` holds.
pub(crate) async fn until(mut condition: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(PATIENCE, poll).await.expect("the condition never held");
}

pub(crate) fn text(entry: Option<Entry>) -> Option<String> {
    entry.map(|entry| entry.text().unwrap().to_owned())
}

/// `key=value` for each entry.
pub(crate) fn pairs(entries: &[Entry]) -> Vec<String> {
    entries.iter().map(|e| format!("{}={}", e.key().escape_ascii(), e.text().unwrap())).collect()
}

/// Waits until `agent` has applied every report so far, without sending anything.
pub(crate) async fn catch_up(cell: &Cell, agent: &Agent) {
    let report = cell.status().await.report;
    until(async || agent.stats().report >= report).await;
}
