//! The server comes back with its clock set back, and something from its last run arrives late.

use bdisk_agent::internals::{Config, Mode};
use bdisk_sim::world::{AgentId, Link};
use bdisk_wire::Span;

use crate::harness::{Cell, key, ms};

fn cell() -> (Cell, AgentId) {
    let mut cell = Cell::new("rate = \"1mbit\"", 1);
    let agent = cell.world.add_agent(Config::default(), Link::default());
    cell.run(ms(200));
    (cell, agent)
}

fn restart_a_minute_back(cell: &mut Cell) {
    cell.world.set_clock_back(ms(60_000));
    cell.world.start_server();
}

fn sync(cell: &mut Cell, agent: AgentId) {
    let (core, now) = cell.world.act(agent);
    core.sync(now).unwrap();
    cell.run(ms(10));
}

#[test]
fn a_late_datagram_does_not_leave_the_agent_stale() {
    let (mut cell, agent) = cell();
    cell.world.link(agent).latency = ms(500);
    cell.run(ms(200));
    restart_a_minute_back(&mut cell);
    // Only the uplink tells of the new run before the old one's datagrams arrive.
    *cell.world.link(agent) = Link { deaf_until: cell.world.now() + ms(600), ..Link::default() };
    sync(&mut cell, agent);
    cell.run(ms(1000));
    assert!(cell.stats(agent).age_ms.unwrap() < 1000);
}

#[test]
fn a_late_answer_does_not_leave_the_agent_stale() {
    let (mut cell, agent) = cell();
    sync(&mut cell, agent);
    cell.world.stall_replies(agent, cell.world.now() + ms(300));
    let (core, now) = cell.world.act(agent);
    let txn = core.begin(Mode::Update);
    assert!(core.read(now, txn, &Span::Key(key(0))).is_pending());
    cell.run(ms(1));
    // A power cut: the connection does not say that it has ended.
    cell.world.link(agent).lateness = ms(3_600_000);
    restart_a_minute_back(&mut cell);
    cell.run(ms(1000));
    assert!(cell.stats(agent).age_ms.unwrap() < 1000);
}

#[test]
fn a_snapshot_from_before_does_not_pass_for_new() {
    let (mut cell, _) = cell();
    let agent = cell.add_mirror(false, Link::default());
    cell.run(ms(500));
    let (core, now) = cell.world.act(agent);
    let txn = core.begin(Mode::Snapshot);
    assert!(core.read(now, txn, &Span::Key(key(0))).is_ready());
    assert!(core.failure(txn).is_none());
    restart_a_minute_back(&mut cell);
    cell.run(ms(1000));
    let (core, _) = cell.world.act(agent);
    assert_eq!(core.failure(txn).map(|error| error.kind()), Some(bdisk_agent::ErrorKind::Conflict));
}
