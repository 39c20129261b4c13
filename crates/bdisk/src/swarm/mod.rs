//! Many agents in one process, running one workload. `bdisk swarm` and `bdisk demo` both do that.

pub(crate) mod append;
pub(crate) mod bank;
mod pace;
mod recorder;
mod tally;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bdisk_agent::{Agent, Builder, Entry, ErrorKind};
use bdisk_agent_driver::{Loss, SharedReceiver};
use clap::builder::RangedU64ValueParser;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{self, Instant, MissedTickBehavior};

use self::pace::Pace;
pub(crate) use self::pace::think;
pub(crate) use self::tally::{Faults, Tally, grouped};

/// How long running transactions have to end when the swarm stops.
const GRACE: Duration = Duration::from_secs(3);
/// Open files for all that is not an uplink.
const SPARE_FILES: u64 = 256;

/// For clap: the size of a swarm. More agents would pass a server's default limit on one ticket's uplinks.
pub(crate) fn size() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=2000)
}

/// What the agents do, and what must stay true while they do it.
pub(crate) trait Workload: Send + Sync + 'static {
    /// What every agent mirrors.
    fn prefixes(&self) -> Vec<String>;

    /// Writes what the transactions need. It is not called for agents that only listen.
    async fn set_up(&self, _agent: &Agent) -> bdisk_agent::Result<()> {
        Ok(())
    }

    /// One attempt at an update.
    fn update(&self, member: &Member) -> impl Future<Output = bdisk_agent::Result<()>> + Send;

    /// One read-only transaction.
    fn read(&self, member: &Member) -> impl Future<Output = bdisk_agent::Result<()>> + Send;

    /// The last check, when all the others have stopped.
    async fn conclude(&self, member: &Member) -> anyhow::Result<()>;
}

/// One agent of a swarm.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) agent: Agent,
    pub(crate) index: usize,
    /// Its name in a history. It changes after a commit of unknown outcome, which may be running still.
    pub(crate) process: u64,
    pub(crate) faults: Arc<Faults>,
}

impl Member {
    /// A snapshot for the last check, with every acknowledged commit if the agent has a way to ask.
    pub(crate) async fn scan_latest(&self, prefix: &str) -> anyhow::Result<Vec<Entry>> {
        let scan = async {
            if self.agent.has_uplink() {
                self.agent.sync().await?;
            }
            self.agent.scan(prefix).await
        };
        scan.await.context("cannot make the last check")
    }
}

/// How many agents there are, and how they hear the server.
pub(crate) struct Crowd<'a> {
    /// At least one.
    pub(crate) agents: usize,
    pub(crate) receiver: SharedReceiver,
    pub(crate) builder: &'a dyn Fn() -> Builder,
    /// The chance that an agent loses a datagram, whatever the others do.
    pub(crate) loss: f64,
}

impl Crowd<'_> {
    fn attach(&self, prefixes: &[String]) -> bdisk_agent::Result<Agent> {
        let builder = prefixes.iter().fold((self.builder)(), Builder::mirror);
        let chance = self.loss;
        let loss = (chance > 0.0).then(|| Box::new(move |_: &_| fastrand::f64() < chance) as Loss);
        self.receiver.attach(builder, loss)
    }
}

pub(crate) struct Swarm<W> {
    workload: Arc<W>,
    agents: Vec<Agent>,
    faults: Arc<Faults>,
    tasks: JoinSet<bdisk_agent::Result<()>>,
    stop: watch::Sender<()>,
    started: Instant,
}

impl<W: Workload> Swarm<W> {
    /// Waits for the server, and sets the workload up.
    pub(crate) async fn gather(crowd: Crowd<'_>, workload: W) -> anyhow::Result<Self> {
        // If the limit stays too low, the uplinks that cannot open say so.
        _ = rlimit::increase_nofile_limit(crowd.agents as u64 + SPARE_FILES);
        let prefixes = workload.prefixes();
        // No member, so that the set-up is not in the tally.
        let scout = crowd.attach(&prefixes)?;
        scout.ready().await?;
        if scout.has_uplink() {
            workload.set_up(&scout).await.context("cannot set the workload up")?;
        }
        Ok(Self {
            workload: Arc::new(workload),
            agents: (0..crowd.agents).map(|_| crowd.attach(&prefixes)).collect::<Result<_, _>>()?,
            faults: Arc::default(),
            tasks: JoinSet::new(),
            stop: watch::Sender::new(()),
            started: Instant::now(),
        })
    }

    pub(crate) fn agents(&self) -> &[Agent] {
        &self.agents
    }

    /// Runs for `duration`, and calls `show` once a `period`. If it is dropped, the agents carry on until
    /// [`finish`](Self::finish).
    pub(crate) async fn run(
        &mut self,
        duration: Duration,
        period: Duration,
        mut show: impl AsyncFnMut(Tally) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.started = Instant::now();
        let size = self.agents.len();
        for index in 0..size {
            let (member, stop) = (self.member(index), self.stop.subscribe());
            self.tasks.spawn(work(self.workload.clone(), member, size, stop));
        }
        let mut ticks = time::interval_at(self.started + period, period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next() => ended??,
                () = time::sleep_until(self.started + duration) => return Ok(()),
                _ = ticks.tick() => {
                    show(Tally::of(&self.agents, &self.faults, self.started.elapsed())).await?;
                }
            }
        }
    }

    /// Stops the agents, and makes the last check. The tally stands even if that could not be made.
    pub(crate) async fn finish(&mut self) -> (Tally, anyhow::Result<()>) {
        self.stop.send_replace(());
        let drained = async { while self.tasks.join_next().await.is_some() {} };
        _ = time::timeout(GRACE, drained).await;
        self.tasks.shutdown().await;

        let elapsed = self.started.elapsed();
        let checker = Member { process: 0, ..self.member(0) };
        let concluded = self.workload.conclude(&checker).await;
        (Tally::of(&self.agents, &self.faults, elapsed), concluded)
    }

    /// Process 0 is kept for the last check.
    fn member(&self, index: usize) -> Member {
        let (agent, faults) = (self.agents[index].clone(), self.faults.clone());
        Member { agent, index, process: index as u64 + 1, faults }
    }
}

/// One agent's life. It ends early only on an error that trying again cannot mend.
async fn work(
    workload: Arc<impl Workload>,
    mut member: Member,
    swarm_size: usize,
    mut stop: watch::Receiver<()>,
) -> bdisk_agent::Result<()> {
    let pace = Pace::new(swarm_size);
    while time::timeout(pace.pause(), stop.changed()).await.is_err() {
        let outcome = if member.agent.has_uplink() && pace.is_update(member.agent.age()) {
            workload.update(&member).await
        } else {
            workload.read(&member).await
        };
        let Err(error) = outcome else { continue };
        match error.kind() {
            ErrorKind::Conflict => {}
            ErrorKind::Stale | ErrorKind::Timeout => member.faults.unavailable(),
            ErrorKind::Unknown => member.process += swarm_size as u64,
            _ => return Err(error),
        }
    }
    Ok(())
}
