//! One module a benchmark.

mod air;
mod catchup;
mod commit;
mod cycle;
mod fanout;
mod freshness;
mod gateway;
mod idle;
mod latency;
mod memory;
mod read;
mod scale;
mod soak;
mod sync;
mod waits;

use std::pin::Pin;
use std::str::FromStr;

use anyhow::Result;

use crate::rig::Rig;
use crate::{Options, Row};

type Run = for<'a> fn(&'a Rig) -> Pin<Box<dyn Future<Output = Result<Vec<Row>>> + 'a>>;

/// A benchmark.
#[derive(Clone, Copy, Debug)]
pub struct Bench {
    /// Its name on the command line.
    pub name: &'static str,
    /// What it measures.
    pub summary: &'static str,
    run: Run,
}

macro_rules! benches {
    ($($module:ident: $summary:literal,)*) => {
        &[$(Bench { name: stringify!($module), summary: $summary, run: |rig| Box::pin($module::run(rig)) }),*]
    };
}

impl Bench {
    /// Every benchmark.
    pub const ALL: &[Self] = benches![
        fanout: "bytes sent for each update to 1,000 readers, against Redis and NATS",
        freshness: "time from a write until 100 readers show it, against Redis",
        air: "pages signed, sent, verified and applied, against a bare socket",
        sync: "time until 20 cold readers hold 200,000 keys, against Redis replicas",
        catchup: "time and bytes until readers that missed 1,000 changes are current, against Redis replicas",
        read: "read-only transactions of 4 keys, against MGET",
        gateway: "GET through the Redis gateway, against Redis",
        commit: "durable increments by 50 writers, against Redis",
        memory: "size of a mirror of 1,000,000 keys, against Redis",
        idle: "CPU of a server and a mirror that nobody uses, against Redis",
        latency: "time until a commit is acknowledged and readable, among 1,000,000 keys",
        cycle: "rate, speeds and spacing of three disks, at a socket",
        waits: "waits of a real agent under a planned schedule, against the prediction",
        scale: "memory, import, restart, cycle and latency at ten times the keys",
        soak: "memory and disk under updates and deletes, late against early",
    ];

    /// Runs it. The first row is the headline.
    pub async fn run(self, options: Options) -> Result<Vec<Row>> {
        (self.run)(&Rig::new(options)?).await
    }
}

impl FromStr for Bench {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .iter()
            .find(|bench| bench.name == name)
            .copied()
            .ok_or("there is no such benchmark")
    }
}
