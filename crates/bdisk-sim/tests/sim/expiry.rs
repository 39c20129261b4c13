//! A commit that its agent has given up on is never applied afterwards.

use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Config, ErrorKind, Mode};
use bdisk_schedule::Schedule;
use bdisk_sim::world::{AgentId, Link, Setup, World};

use crate::harness::ms;

/// A world with an agent that is connected.
fn world(sync_time: Duration) -> (World<()>, AgentId) {
    let schedule = Schedule::parse("rate = \"200kbit\"").unwrap();
    let mut world =
        World::new(Setup { schedule, sync_time: sync_time..sync_time, ..Setup::default() });
    let agent = world.add_agent(Config::default(), Link::default());
    sync(&mut world, agent).unwrap();
    (world, agent)
}

fn run(world: &mut World<()>, time: Duration) {
    let until = world.now() + time;
    while world.next(until).is_some() {}
}

fn sync(world: &mut World<()>, agent: AgentId) -> Result<(), ErrorKind> {
    let (core, now) = world.act(agent);
    let call = core.handle_sync(now).unwrap();
    loop {
        run(world, ms(1));
        let (core, now) = world.act(agent);
        if let Poll::Ready(outcome) = core.poll_sync(now, call) {
            return outcome.map_err(|error| error.kind());
        }
    }
}

/// Writes a value of this length, with a timeout of a second.
fn put(world: &mut World<()>, agent: AgentId, key: &str, bytes: usize) -> Result<(), ErrorKind> {
    let (core, now) = world.act(agent);
    let txn = core.handle_begin(Mode::Update);
    core.handle_write(txn, key.into(), Some(vec![0; bytes].into()));
    core.handle_expiry(now, txn, ms(1000));
    for _ in 0..1000 {
        let (core, now) = world.act(agent);
        if let Poll::Ready(outcome) = core.poll_commit(now, txn) {
            return outcome.map(drop).map_err(|error| error.kind());
        }
        run(world, ms(1));
    }
    Err(world.act(agent).0.handle_timeout(txn).kind())
}

#[test]
fn one_that_arrives_late_is_not_applied() {
    let (mut world, agent) = world(ms(1));
    world.stall_requests(agent, world.now() + ms(1001));
    assert_eq!(put(&mut world, agent, "late", 1), Err(ErrorKind::Unknown));
    run(&mut world, ms(3000));
    assert!(world.disk().rows().is_empty());
}

#[test]
fn one_that_waits_at_the_server_is_told_in_time_that_it_was_not_applied() {
    let (mut world, agent) = world(ms(1));
    put(&mut world, agent, "first", 100_000).unwrap();
    assert_eq!(put(&mut world, agent, "second", 100_000), Err(ErrorKind::Timeout));
    run(&mut world, ms(10_000));
    assert_eq!(world.disk().rows().len(), 1);
}

#[test]
fn a_sync_waits_for_one_that_is_on_its_way_to_the_disk() {
    let (mut world, agent) = world(ms(3000));
    assert_eq!(put(&mut world, agent, "slow", 1), Err(ErrorKind::Unknown));
    sync(&mut world, agent).unwrap();
    assert_eq!(world.disk().rows().len(), 1);
}

#[test]
fn a_sync_fails_while_a_failed_disk_may_have_one() {
    let (mut world, agent) = world(ms(1));
    world.fail_store(true);
    assert_eq!(put(&mut world, agent, "perhaps", 1), Err(ErrorKind::Unknown));
    assert_eq!(sync(&mut world, agent), Err(ErrorKind::Unknown));
}

#[test]
fn a_server_clock_that_is_set_forward_fails_no_commit() {
    let (mut world, agent) = world(ms(1));
    world.link(agent).deaf_until = world.now() + ms(5000);
    world.set_clock_forward(ms(3_600_000));
    assert_eq!(put(&mut world, agent, "key", 1), Ok(()));
}
