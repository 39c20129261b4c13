//! Two cells on one store, whose clocks are an hour apart.

use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Config, Core, ErrorKind, Mode, Result, Stats, TxnId};
use bdisk_schedule::Schedule;
use bdisk_sim::world::{AgentId, CellSetup, Link, Setup, World};
use bdisk_wire::{Span, Time};

use crate::harness::ms;

struct Cells(World<()>);

impl Cells {
    /// Cell 0 leads and reports at once. Cell 1 reports as `reports` says.
    fn new(reports: &str, log_batches: Option<usize>) -> Self {
        let schedule =
            |reports| Schedule::parse(&format!("rate = '500kbit'\nreports = '{reports}'")).unwrap();
        Self(World::new(Setup {
            schedule: schedule("immediate"),
            other_cells: vec![CellSetup { schedule: schedule(reports), clock_lag: ms(3_600_000) }],
            rows: vec![("x".into(), "0".into()), ("y".into(), "0".into())],
            log_batches,
            ..Setup::default()
        }))
    }

    /// A mirror that knows of this many cells, and is ready in the one that is in range.
    fn agent(&mut self, known: usize, cell: usize) -> AgentId {
        let mut config = Config::default();
        (config.mirrors, config.cells) = (vec!["".into()], known);
        let agent = self.0.add_agent(config, Link { only_cell: Some(cell), ..Link::default() });
        self.wait(agent, |core, now| core.poll_ready(now)).unwrap();
        agent
    }

    fn run(&mut self, time: Duration) {
        let until = self.0.now() + time;
        while self.0.next(until).is_some() {}
    }

    fn wait<T>(&mut self, agent: AgentId, mut step: impl FnMut(&mut Core, Time) -> Poll<T>) -> T {
        let limit = self.0.now() + ms(20_000);
        loop {
            let (core, now) = self.0.act(agent);
            if let Poll::Ready(output) = step(core, now) {
                return output;
            }
            self.0.next(limit).expect("the step ends");
        }
    }

    fn begin(&mut self, agent: AgentId, mode: Mode) -> TxnId {
        self.0.act(agent).0.handle_begin(mode)
    }

    fn read(&mut self, agent: AgentId, txn: TxnId, key: &str) -> Result<u32> {
        let entries =
            self.wait(agent, |core, now| core.poll_read(now, txn, &Span::Key(key.into())))?;
        Ok(str::from_utf8(entries[0].value()).unwrap().parse().unwrap())
    }

    fn commit(&mut self, agent: AgentId, txn: TxnId, keys: &[&str], value: u32) -> Result<()> {
        for &key in keys {
            self.0.act(agent).0.handle_write(
                txn,
                key.into(),
                Some(value.to_string().as_str().into()),
            );
        }
        self.wait(agent, |core, now| core.poll_commit(now, txn)).map(drop)
    }

    /// Adds one to `x`, and sets `y` to the same.
    fn increment(&mut self, agent: AgentId) -> Result<()> {
        let txn = self.begin(agent, Mode::Update);
        let x = self.read(agent, txn, "x")?;
        self.commit(agent, txn, &["x", "y"], x + 1)
    }

    fn stats(&self, agent: AgentId) -> Stats {
        let (core, now) = self.0.agent(agent);
        core.stats(now)
    }

    fn x(&self) -> &[u8] {
        &self.0.disk().rows()[&b"x"[..]].value
    }
}

/// Hwang's Example 4: the second increment reads in a cell that has yet to report the first, and commits in one that has.
#[test]
fn a_move_to_a_cell_that_reports_sooner_loses_no_update() {
    let mut cells = Cells::new("2s", None);
    let (first, second) = (cells.agent(2, 0), cells.agent(2, 1));
    cells.increment(first).unwrap();
    cells.run(ms(100));
    let txn = cells.begin(second, Mode::Update);
    assert_eq!(cells.read(second, txn, "x").unwrap(), 0);

    cells.0.carry(second, 0);
    assert_eq!(cells.commit(second, txn, &["x"], 1).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!((cells.stats(second).cell, cells.stats(second).rejected), (0, 1));
    cells.run(ms(500));
    cells.increment(second).unwrap();
    assert_eq!((cells.x(), cells.stats(second).reloads), (&b"2"[..], 0));
}

#[test]
fn a_snapshot_and_its_age_outlast_a_move() {
    for (from, to) in [(0, 1), (1, 0)] {
        let mut cells = Cells::new("immediate", None);
        let (writer, reader) = (cells.agent(1, 0), cells.agent(2, from));
        let txn = cells.begin(reader, Mode::Snapshot);
        assert_eq!(cells.read(reader, txn, "x").unwrap(), 0);
        cells.0.carry(reader, to);
        cells.increment(writer).unwrap();
        cells.run(ms(2000));

        let Stats { cell, report, reloads, age_ms, .. } = cells.stats(reader);
        assert_eq!((cell, report, reloads), (to as u64, 1, 0));
        assert!(age_ms.unwrap() < 400, "{age_ms:?}");
        assert_eq!(cells.read(reader, txn, "y").unwrap(), 0);
        let (core, now) = cells.0.agent(reader);
        assert!((2000..2400).contains(&core.age_of(now, txn).unwrap().as_millis()));
    }
}

#[test]
fn a_slow_heartbeat_is_no_reason_to_move() {
    let schedule = Schedule::parse("rate = '500kbit'\nheartbeat = '1500ms'").unwrap();
    let other_cells = vec![CellSetup { schedule: schedule.clone(), clock_lag: ms(0) }];
    let mut cells = Cells(World::new(Setup { schedule, other_cells, ..Setup::default() }));
    cells.0.crash_cell(1, false);
    cells.run(ms(900));
    cells.0.start_server();
    let agent = cells.agent(2, 0);
    cells.0.link(agent).only_cell = None;
    cells.run(ms(10_000));
    assert_eq!(cells.stats(agent).moves, 0);
}

#[test]
fn a_leader_that_is_cut_off_answers_nothing_and_its_agents_go_stale() {
    let mut cells = Cells::new("immediate", None);
    let (left, other) = (cells.agent(1, 0), cells.agent(2, 1));
    cells.increment(left).unwrap();
    let back_at = cells.0.now() + ms(7000);
    cells.0.cut_off(0, back_at);
    let seal = cells.0.cell(0).unwrap().status().seal;
    assert!(seal < cells.0.disk().last().timestamp.0);

    let txn = cells.begin(left, Mode::Update);
    let (core, now) = cells.0.act(left);
    core.handle_write(txn, "z".into(), Some("1".into()));
    let sync = core.handle_sync(now).unwrap();
    assert!(core.poll_commit(now, txn).is_pending());
    cells.run(ms(1000));
    cells.increment(other).unwrap();
    cells.run(ms(5000));
    let status = cells.0.cell(0).unwrap().status();
    assert_eq!((status.leading, status.seal, cells.0.leader()), (true, seal, 1));
    assert!(cells.stats(left).stale);
    let (core, now) = cells.0.act(left);
    assert!(core.poll_commit(now, txn).is_pending());
    assert!(!matches!(core.poll_sync(now, sync), Poll::Ready(Ok(()))));

    cells.wait(left, |core, now| core.poll_commit(now, txn)).unwrap();
    cells.run(ms(500));
    assert!(!cells.stats(left).stale && !cells.0.cell(0).unwrap().is_leading());
    assert_eq!((cells.x(), cells.stats(left).report), (&b"2"[..], 3));
}

/// For all that it knows, a successor has applied an earlier sending of the same commit.
#[test]
fn a_leader_rejects_nothing_before_the_store_has_confirmed_it() {
    let mut cells = Cells::new("immediate", None);
    let (winner, loser) = (cells.agent(1, 0), cells.agent(1, 0));
    let txn = cells.begin(loser, Mode::Update);
    cells.read(loser, txn, "x").unwrap();
    cells.0.link(loser).deaf_until = cells.0.now() + ms(1000);
    cells.increment(winner).unwrap();
    cells.run(ms(50));

    cells.0.cut_off(0, cells.0.now() + ms(200));
    let (core, now) = cells.0.act(loser);
    core.handle_write(txn, "x".into(), Some("1".into()));
    assert!(core.poll_commit(now, txn).is_pending());
    cells.run(ms(150));
    assert_eq!(cells.0.cell(0).unwrap().status().rejected, 1);
    let (core, now) = cells.0.act(loser);
    assert!(core.poll_commit(now, txn).is_pending());
    assert_eq!(cells.commit(loser, txn, &[], 0).unwrap_err().kind(), ErrorKind::Conflict);
}

#[test]
fn a_cell_that_falls_behind_the_log_loads_anew() {
    let mut cells = Cells::new("immediate", Some(2));
    let (writer, reader) = (cells.agent(1, 0), cells.agent(2, 1));
    cells.0.cut_off(1, cells.0.now() + ms(1000));
    (0..5).for_each(|_| cells.increment(writer).unwrap());
    cells.run(ms(2000));
    assert_eq!((cells.0.cell(1).unwrap().status().reloads, cells.stats(reader).reloads), (1, 1));
    cells.increment(reader).unwrap();
    assert_eq!(cells.x(), b"6");
}
