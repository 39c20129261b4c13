//! A seed without faults, in which some clients write as much as the limits allow. Nobody else may suffer for it.

use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Config, Mode, TxnId};
use bdisk_schedule::Schedule;
use bdisk_txn::Protocol;
use bdisk_wire::{Blob, Span, Time};
use fastrand::Rng;

use super::plan::{ms, pick};
use super::{Tally, checks};
use crate::oracle::Violation;
use crate::world::{AgentId, Link, START, Setup, World};

const LOAD_TIME: Duration = Duration::from_secs(4);
const TICK: Duration = ms(20);
const MAX_AGE: Duration = ms(1500);
const SMALL: &str = "small/";

/// A client that commits one transaction after another.
struct Writer {
    agent: AgentId,
    writes: Vec<(Blob, Blob)>,
    /// The one that is under way, and since when.
    txn: Option<(TxnId, Time)>,
}

impl Writer {
    /// Returns how long the present commit has taken so far.
    fn poll(&mut self, world: &mut World<()>, tally: &mut Tally) -> Duration {
        let (core, now) = world.act(self.agent);
        let (txn, began) = *self.txn.get_or_insert_with(|| {
            let txn = core.handle_begin(Mode::Update);
            self.writes
                .iter()
                .for_each(|(k, v)| core.handle_write(txn, k.clone(), Some(v.clone())));
            (txn, now)
        });
        if let Poll::Ready(outcome) = core.poll_commit(now, txn) {
            tally.committed += u64::from(outcome.is_ok());
            core.handle_end(now, txn);
            self.txn = None;
        }
        now.since(began)
    }
}

pub(super) fn run(protocol: Protocol, seed: u64) -> Result<Tally, Violation> {
    let mut rng = Rng::with_seed(seed);
    let bytes_per_second = pick(&mut rng, [25_000, 50_000]);
    let schedule = format!(
        "rate = \"{}kbit\"\nreports = {:?}",
        bytes_per_second * 8 / 1000,
        pick(&mut rng, ["immediate", "immediate", "100ms"])
    );
    let schedule = Schedule::parse(&schedule).expect("the schedule is valid");
    let setup = Setup { seed, protocol, schedule, sync_time: ms(0)..ms(5), ..Setup::default() };
    let mut world = World::new(setup);

    // Each large commit is two or three seconds of air: of a few values, of many, or of keys alone.
    let (key_bytes, value_bytes) = pick(&mut rng, [(12, 20_000), (12, 1000), (1000, 0)]);
    let keys = rng.usize(2..=3) * bytes_per_second / (key_bytes + value_bytes);
    let mut add_writer = |writes| Writer {
        agent: world.add_agent(Config::default(), Link::default()),
        writes,
        txn: None,
    };
    let mut small = add_writer(vec![(SMALL.into(), "value".into())]);
    let mut large: Vec<_> = (0..rng.usize(1..=2))
        .map(|writer| {
            let key =
                |key| format!("{:<key_bytes$}", format!("large/{writer}/{key}")).as_str().into();
            add_writer((0..keys).map(|number| (key(number), vec![0; value_bytes].into())).collect())
        })
        .collect();
    // Reports are heard in order, so a writer does wait for the keys of the commits ahead of it.
    let keys_ahead = large.len() * keys * (key_bytes + 10);
    let longest_wait = ms(1500 + 2000 * keys_ahead as u64 / bytes_per_second as u64);

    let mut config = Config::default();
    (config.mirrors, config.max_age, config.has_uplink) =
        (vec![SMALL.into()], Some(MAX_AGE), false);
    let reader = world.add_agent(config, Link::default());
    let mut tally = Tally { virtual_ms: LOAD_TIME.as_millis() as u64, ..Tally::default() };
    while world.now() < START + LOAD_TIME {
        let until = world.now() + TICK;
        while world.next(until).is_some() {}
        let waited = small.poll(&mut world, &mut tally);
        if waited > longest_wait {
            return Err(format!("a small commit has waited {waited:?} behind large ones"));
        }
        if world.now() > START + ms(500) {
            large.iter_mut().for_each(|writer| _ = writer.poll(&mut world, &mut tally));
        }
        checks::age(&world, reader)?;
        let (core, now) = world.act(reader);
        let txn = core.handle_begin(Mode::Snapshot);
        let read = core.poll_read(now, txn, &Span::Prefix(SMALL.into()));
        core.handle_end(now, txn);
        match read {
            Poll::Ready(Err(error)) => return Err(format!("beside large commits, {error}")),
            Poll::Ready(Ok(_)) => tally.committed_locally += 1,
            Poll::Pending => {}
        }
    }
    Ok(tally)
}
