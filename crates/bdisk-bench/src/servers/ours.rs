//! `bdisk serve`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bdisk_agent::{Agent, Builder, Ticket};
use bdisk_agent_driver::{Connection, SharedReceiver};
use bdisk_server::Status;
use bdisk_wire::uplink::{Reply, Request};
use tokio::process::Command;
use tokio::task::JoinSet;

use crate::process::Process;
use crate::rig::{PATIENCE, Rig, free_port, until};

/// How many sockets a crowd of agents shares. One task serves all agents of a socket, so this uses two cores.
pub(crate) const SHARED_SOCKETS: usize = 2;
/// For loading: no wait for the air, and no work for it beyond the reports.
const LOADING: &str = "rate = \"1gbit\"\nrepeats = []";
const KEYS_PER_COMMIT: usize = 1000;
const COMMITS_IN_FLIGHT: usize = 4;

/// Where a server lives, which stays the same through restarts.
struct Home {
    binary: PathBuf,
    dir: PathBuf,
    port: u16,
}

pub(crate) struct Ours {
    pub(crate) process: Process,
    home: Home,
}

impl Ours {
    /// A server with these pairs, on the air with this schedule.
    pub(crate) async fn start<K: AsRef<[u8]>>(
        rig: &Rig,
        schedule: &str,
        pairs: impl Iterator<Item = (K, String)>,
    ) -> Result<Self> {
        let mut ours = Self::empty(rig).await?;
        ours.load(pairs).await?;
        ours.restart(schedule).await?;
        Ok(ours)
    }

    pub(crate) async fn empty(rig: &Rig) -> Result<Self> {
        let home =
            Home { binary: rig.options.binary.clone(), dir: rig.new_dir()?, port: free_port()? };
        Ok(Self { process: home.serve(LOADING).await?, home })
    }

    pub(crate) async fn load<K: AsRef<[u8]>>(
        &self,
        pairs: impl Iterator<Item = (K, String)>,
    ) -> Result<()> {
        let writer = self.agent()?.connect().await?;
        let (mut pairs, mut commits) = (pairs.peekable(), JoinSet::new());
        while pairs.peek().is_some() || !commits.is_empty() {
            if pairs.peek().is_some() && commits.len() < COMMITS_IN_FLIGHT {
                let mut txn = writer.begin();
                pairs.by_ref().take(KEYS_PER_COMMIT).for_each(|(key, value)| txn.put(key, value));
                commits.spawn(txn.commit());
            } else if let Some(committed) = commits.join_next().await {
                committed??;
            }
        }
        Ok(())
    }

    /// Kills the server, and starts it again with another schedule.
    pub(crate) async fn restart(&mut self, schedule: &str) -> Result<()> {
        self.process.kill().await?;
        self.process = self.home.serve(schedule).await?;
        Ok(())
    }

    pub(crate) fn data_dir(&self) -> PathBuf {
        self.home.dir.join("data")
    }

    pub(crate) fn ticket(&self) -> Result<Ticket> {
        Ok(Ticket::load(self.data_dir().join("admin.ticket"))?)
    }

    pub(crate) fn agent(&self) -> Result<Builder> {
        Ok(Agent::builder(self.ticket()?).timeout(PATIENCE).max_age(PATIENCE))
    }

    /// A loaded mirror of `prefix`, with its uplink open.
    pub(crate) async fn mirror(&self, prefix: &str) -> Result<Agent> {
        let agent = self.agent()?.mirror(prefix).connect().await?;
        agent.sync().await?;
        agent.ready().await?;
        Ok(agent)
    }

    /// Cold mirrors of everything, each with its own replica, that cannot send and take turns among the sockets.
    pub(crate) fn listeners(&self, count: usize, sockets: usize) -> Result<Vec<Agent>> {
        let ticket = self.ticket()?;
        let receivers = (0..sockets).map(|_| SharedReceiver::open(&ticket, None));
        let receivers = receivers.collect::<Result<Vec<_>, _>>()?;
        let listener = |receiver| {
            let builder = Agent::builder(ticket.clone()).listen_only().mirror("");
            SharedReceiver::attach(receiver, builder.timeout(PATIENCE).max_age(PATIENCE), None)
        };
        Ok(receivers.iter().cycle().take(count).map(listener).collect::<Result<_, _>>()?)
    }

    /// `bdisk agent`, once its mirror of everything is loaded.
    pub(crate) async fn agent_process(&self, args: &[&str]) -> Result<Process> {
        let mut command = Command::new(&self.home.binary);
        command.args(["agent", "--json", "--ticket"]).arg(self.data_dir().join("admin.ticket"));
        let mut agent = Process::piped(command.args(args))?;
        let keys = agent.row_with("state", "fresh").await?["keys"].as_u64();
        ensure!(keys == Some(self.status().await?.keys), "the agent has {keys:?} keys");
        Ok(agent)
    }

    pub(crate) async fn status(&self) -> Result<Status> {
        match Connection::open(&self.ticket()?).await?.call(Request::Status).await? {
            Reply::Text(json) => Ok(serde_json::from_str(&json)?),
            other => bail!("the server's status is {other:?}"),
        }
    }

    /// Waits until a cycle has ended.
    pub(crate) async fn after_a_cycle(&self) -> Result<Status> {
        until("a cycle has ended", async || {
            // Each question is a TLS handshake, which takes CPU from the carousel.
            tokio::time::sleep(Duration::from_millis(100)).await;
            Ok(self.status().await?.program.cycles > 0)
        })
        .await?;
        self.status().await
    }

    /// Checks that each agent holds exactly these pairs.
    pub(crate) async fn check(agents: &[Agent], pairs: &[(String, String)]) -> Result<()> {
        for agent in agents {
            let entries = agent.scan("").await?;
            let held = entries.iter().map(|entry| (entry.key(), entry.value()));
            let expected = pairs.iter().map(|(key, value)| (key.as_bytes(), value.as_bytes()));
            ensure!(held.eq(expected), "an agent has other data");
        }
        Ok(())
    }
}

impl Home {
    async fn serve(&self, schedule: &str) -> Result<Process> {
        std::fs::write(self.dir.join("schedule.toml"), schedule)?;
        let (group, listen) =
            (format!("239.255.75.1:{}", self.port), format!("127.0.0.1:{}", self.port));
        let mut command = Command::new(&self.binary);
        command.current_dir(&self.dir).args([
            "serve",
            "--json",
            "--data",
            "data",
            "--schedule",
            "schedule.toml",
        ]);
        let mut server = Process::piped(
            command.args(["--group", &group, "--listen", &listen, "--http", "off"]),
        )?;
        server.row_with("ready", true).await?;
        Ok(server)
    }
}
