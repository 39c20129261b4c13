//! What a seed chooses: the schedule, the agents, their networks and what goes wrong when.

use std::fmt::Write;
use std::time::Duration;

use bdisk_agent_core::Config;
use bdisk_schedule::Schedule;
use bdisk_wire::Blob;
use fastrand::Rng;

use crate::world::{AgentId, CellSetup, Link, duration_in, happens};

/// How long things go wrong: long enough for a slow transaction to span a gap that cannot be repaired.
pub(super) const FAULT_PHASE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// The air fails, for one agent or for all.
    Blackout(Option<AgentId>, Duration),
    /// The uplink breaks, and cannot be made again for a time.
    Unreachable(AgentId, Duration),
    /// Requests are held up; the connection breaks halfway, so they arrive after their second sending.
    LateRequests(AgentId, Duration),
    /// Neither answers nor reports get through, and then the connection breaks.
    LostAnswers(AgentId, Duration),
    PauseAgent(AgentId, Duration),
    PauseServer(Duration),
    /// Waits a little for a sync to be under way.
    Crash {
        keep_unsynced: bool,
        down: Duration,
    },
    /// An orderly stop and a start.
    Restart {
        down: Duration,
    },
    StoreFailure {
        keep_batch: bool,
        mended_after: Duration,
    },
    Restore {
        lost_commits: usize,
        down: Duration,
    },
    /// The store is replaced by an older copy of itself, in the same epoch.
    RollBack {
        lost_commits: usize,
        down: Duration,
    },
    /// The server comes back with its clock behind, by more than it was down or by less.
    ClockSetBack {
        by: Duration,
        down: Duration,
    },
    /// The clock of the running server jumps.
    ClockSetForward(Duration),
    /// An agent's wall clock jumps by so many microseconds.
    AgentClockSet(AgentId, i64),
    Reload(Box<Schedule>),
    /// From now on only this cell is in the agent's range.
    Roam(AgentId, usize),
    /// A cell, or else the leader, cannot reach the shared store.
    CutOff(Option<usize>, Duration),
    CrashCell {
        cell: usize,
        down: Duration,
    },
    StoreRestart {
        down: Duration,
    },
}

pub(super) struct AgentPlan {
    pub(super) config: Config,
    pub(super) link: Link,
    pub(super) clock_offset_us: i64,
    pub(super) clients: usize,
    pub(super) watch: Option<Blob>,
}

pub(super) struct Plan {
    pub(super) schedule: Schedule,
    pub(super) encrypted: bool,
    pub(super) longest_sync: Duration,
    pub(super) other_cells: Vec<CellSetup>,
    pub(super) log_batches: Option<usize>,
    pub(super) agents: Vec<AgentPlan>,
    pub(super) faults: Vec<(Duration, Fault)>,
}

impl Plan {
    pub(super) fn new(rng: &mut Rng) -> Self {
        let agents: Vec<_> = (0..rng.usize(2..=4)).map(|index| agent(rng, index == 0)).collect();
        let faults = (0..rng.usize(..10))
            .map(|_| (duration_in(rng, Duration::ZERO..FAULT_PHASE), fault(rng, agents.len())))
            .collect();
        Self {
            schedule: schedule(rng),
            encrypted: happens(rng, 0.25),
            longest_sync: ms(pick(rng, [0, 2, 10, 40])),
            other_cells: Vec::new(),
            log_batches: None,
            agents,
            faults,
        }
    }

    /// Has every agent miss reports for good once it has loaded, under schedules whose windows can beat the cycle.
    pub(super) fn add_long_gaps(&mut self, rng: &mut Rng) {
        let others = self.other_cells.iter_mut().map(|cell| &mut cell.schedule);
        for schedule in others.chain([&mut self.schedule]) {
            (schedule.min_cycle, schedule.catch_up_percent) = (ms(600), pick(rng, [20, 50]));
            schedule.repeats.retain(|&age| age < ms(100));
        }
        for agent in (0..self.agents.len()).map(AgentId) {
            let gap = Fault::Blackout(Some(agent), duration_in(rng, ms(1100)..ms(1500)));
            self.faults.push((duration_in(rng, ms(700)..ms(1400)), gap));
        }
    }

    /// Adds cells with schedules and clocks of their own, and what can go wrong between them.
    pub(super) fn spread(&mut self, rng: &mut Rng) {
        let cells = rng.usize(2..=3);
        let cell = |_| CellSetup {
            schedule: schedule(rng),
            clock_lag: ms(pick(rng, [0, 30, 700, 90_000])),
        };
        self.other_cells = (1..cells).map(cell).collect();
        self.log_batches = pick(rng, [None, None, Some(3), Some(20)]);
        for agent in &mut self.agents {
            agent.config.cells = pick(rng, [1, cells, cells, cells]);
            let may_move = agent.config.cells > 1;
            agent.link.only_cell = Some(rng.usize(..cells)).filter(|_| may_move && rng.bool());
        }
        for _ in 0..rng.usize(2..10) {
            let (agent, cell) = (rng.usize(..self.agents.len()), rng.usize(..cells));
            let time = duration_in(rng, ms(1)..ms(1600));
            let fault = match rng.u8(..9) {
                0..=3 if self.agents[agent].config.cells > 1 => Fault::Roam(AgentId(agent), cell),
                0..=4 => Fault::CutOff(None, time),
                5 => Fault::CutOff(Some(cell), time),
                6 => Fault::PauseServer(time),
                7 => Fault::CrashCell { cell, down: time },
                _ => Fault::StoreRestart { down: time / 2 },
            };
            self.faults.push((duration_in(rng, Duration::ZERO..FAULT_PHASE), fault));
        }
    }
}

pub(super) fn pick<T, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices.into_iter().nth(rng.usize(..N)).expect("the index is in range")
}

pub(super) const LISTS: &str = "list/";
/// The lists, keys that are put and deleted, and keys that are mostly at rest.
pub(super) const PREFIXES: [&str; 3] = [LISTS, "map/", "rest/"];

pub(super) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Rates are low because signing is most of what a seed costs.
fn schedule(rng: &mut Rng) -> Schedule {
    let mut text = format!(
        "rate = {:?}\ndatagram = {}\nreports = {:?}\ninvalidate_only = {}\nseal_lag = {:?}\n\
         heartbeat = {:?}\nredundancy = {:?}\nrepeats = {}\n",
        pick(rng, ["300kbit", "500kbit", "1mbit"]),
        pick(rng, [512, 900, 1400, 1400, 4000]),
        pick(rng, ["immediate", "immediate", "immediate", "30ms", "200ms", "cycle"]),
        happens(rng, 0.2),
        pick(rng, ["0ms", "10ms", "60ms", "250ms"]),
        pick(rng, ["100ms", "300ms"]),
        pick(rng, ["0%", "0%", "10%", "50%"]),
        pick(rng, ["[]", "[]", r#"["40ms"]"#, r#"["20ms", "250ms", "1500ms"]"#]),
    );
    _ = writeln!(
        text,
        "dependency_window = {}\nmvt_case = {}\nlock_timeout = {:?}\nmin_cycle = {:?}",
        pick(rng, [0, 2, 32]),
        rng.u8(1..=2),
        pick(rng, ["30ms", "200ms", "1s"]),
        pick(rng, ["0ms", "250ms", "250ms", "600ms"]),
    );
    let mut disk = |setting: &str, rng: &mut Rng| {
        let name = text.len();
        let speed = rng.u8(1..=4);
        _ = writeln!(text, "[[disk]]\nname = \"d{name}\"\nspeed = {speed}\n{setting}");
    };
    for prefix in PREFIXES {
        if happens(rng, 0.3) {
            disk(&format!("prefixes = [{prefix:?}]"), rng);
        }
    }
    disk("", rng);
    if happens(rng, 0.2) {
        text += "[[disk]]\nname = \"hot\"\nspeed = 8\nadaptive = true\nadaptive_keys = 3\n\
                 adaptive_linger = \"500ms\"\n";
    }
    Schedule::parse(&text).unwrap_or_else(|error| panic!("{error} in\n{text}"))
}

fn agent(rng: &mut Rng, must_write: bool) -> AgentPlan {
    let mut config = Config::default();
    config.mirrors = match rng.u8(..4) {
        0 => Vec::new(),
        1 => PREFIXES.into_iter().filter(|_| rng.bool()).map(Blob::from).collect(),
        _ => vec![Blob::default()],
    };
    config.cache_bytes = pick(rng, [0, 1000, 1 << 20]);
    config.max_age = pick(rng, [None, None, Some(ms(5000)), Some(ms(1500))]);
    config.has_uplink = must_write || happens(rng, 0.75);
    config.pull_after = pick(rng, [None, Some(ms(0)), Some(ms(0)), Some(ms(50))]);
    let link = Link {
        latency: duration_in(rng, Duration::from_micros(50)..ms(8)),
        loss: pick(rng, [0.0, 0.0, 0.02, 0.1, 0.25]),
        burst: pick(rng, [0.0, 0.5, 0.8]),
        duplication: pick(rng, [0.0, 0.1]),
        reordering: pick(rng, [0.0, 0.05, 0.3]),
        breakage: pick(rng, [0.0, 0.02, 0.2]),
        lateness: ms(pick(rng, [5, 100, 800])),
        ..Link::default()
    };
    let watch = pick(rng, [None, Some(""), Some(PREFIXES[0]), Some(PREFIXES[1])]);
    AgentPlan {
        config,
        link,
        clock_offset_us: rng.i64(-100_000_000_000..100_000_000_000) * rng.i64(0..=1),
        clients: rng.usize(2..=4),
        watch: watch.map(Blob::from),
    }
}

fn fault(rng: &mut Rng, agents: usize) -> Fault {
    let agent = AgentId(rng.usize(..agents));
    let brief = duration_in(rng, ms(1)..ms(300));
    let long = duration_in(rng, ms(1100)..ms(1600));
    let either = pick(rng, [brief, brief, long]);
    match rng.u8(..21) {
        0..=2 => Fault::Blackout(Some(agent), long),
        3 => Fault::Blackout(Some(agent), brief),
        4 => Fault::Blackout(None, either),
        5 => Fault::Unreachable(agent, either),
        6 => Fault::LateRequests(agent, either),
        7 => Fault::LostAnswers(agent, either),
        8 => Fault::PauseAgent(agent, either),
        9 => Fault::PauseServer(brief),
        10 | 11 => Fault::Crash { keep_unsynced: rng.bool(), down: brief },
        12 => Fault::Restart { down: brief },
        13 => Fault::StoreFailure { keep_batch: rng.bool(), mended_after: brief },
        14 => Fault::Restore { lost_commits: rng.usize(..20), down: brief },
        15 => Fault::ClockSetBack { by: pick(rng, [brief / 2, long, ms(60_000)]), down: either },
        16 => Fault::ClockSetForward(pick(rng, [brief, long, ms(60_000)])),
        17 => Fault::AgentClockSet(agent, pick(rng, [-60_000_000, -400_000, 400_000, 60_000_000])),
        18 | 19 => Fault::RollBack { lost_commits: rng.usize(..20), down: brief },
        _ => Fault::Reload(Box::new(schedule(rng))),
    }
}
