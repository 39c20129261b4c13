//! Ages stay true when a clock is set, on either host, and when the broadcast is delayed.

use std::task::Poll;

use bdisk_agent_core::{Config, Event, Mode};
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
    core.handle_sync(now).unwrap();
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
    let txn = core.handle_begin(Mode::Update);
    assert!(core.poll_read(now, txn, &Span::Key(key(0))).is_pending());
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
    let txn = core.handle_begin(Mode::Snapshot);
    assert!(core.poll_read(now, txn, &Span::Key(key(0))).is_ready());
    assert!(core.failure(txn).is_none());
    restart_a_minute_back(&mut cell);
    cell.run(ms(1000));
    let (core, now) = cell.world.agent(agent);
    assert!((ms(1000)..ms(1200)).contains(&core.age_of(now, txn).unwrap()));
}

#[test]
fn a_server_that_returns_with_its_clock_a_little_behind_is_fresh() {
    for has_uplink in [false, true] {
        let (mut cell, _) = cell();
        let agent = cell.add_mirror(has_uplink, Link::default());
        cell.run(ms(500));
        cell.world.set_clock_back(ms(8000));
        cell.run(ms(10_000));
        cell.world.start_server();
        cell.run(ms(500));
        let stats = cell.stats(agent);
        assert!(stats.age_ms.unwrap() < 200 && stats.reloads == 0, "{stats:?}");
    }
}

#[test]
fn a_reader_sends_nothing_while_the_clocks_agree_and_asks_when_they_stop() {
    let steps: [fn(&mut Cell, AgentId); 3] = [
        |cell, agent| cell.world.step_wall_clock(agent, 60_000_000),
        |cell, agent| cell.world.step_wall_clock(agent, -60_000_000),
        |cell, _| cell.world.set_clock_forward(ms(60_000)),
    ];
    for step in steps {
        let (mut cell, _) = cell();
        let agent = cell.add_mirror(true, Link::default());
        cell.run(ms(2000));
        assert!(!cell.world.agent(agent).0.is_connected());
        step(&mut cell, agent);
        cell.run(ms(300));
        assert!(cell.world.agent(agent).0.is_connected());
        assert!(cell.is_current(agent) && cell.stats(agent).age_ms.unwrap() < 200);
    }
}

#[test]
fn a_broadcast_that_sits_in_a_queue_is_as_old_as_it_is() {
    // With a wrong clock too, which makes the queue look like none at all to a listener.
    for clock_offset_us in [0, -3_600_000_000] {
        let (mut cell, _) = cell();
        let mut config = Config::default();
        config.mirrors = vec!["".into()];
        let link = Link { queue: ms(9000), ..Link::default() };
        let agent = cell.world.add_agent_with_clock(config, link, clock_offset_us);
        for _ in 0..1200 {
            cell.run(ms(10));
            assert!(!cell.is_current(agent));
        }
        assert!((9000..9300).contains(&cell.stats(agent).age_ms.unwrap()));
    }
}

#[test]
fn a_watch_that_cannot_keep_up_is_stale_at_max_age() {
    let mut cell = Cell::new("rate = \"100kbit\"\nrepeats = []", 2000);
    let agent = cell.add_mirror(false, Link::default());
    let watch = cell.world.act(agent).0.handle_watch("".into()).unwrap();
    let next = |cell: &mut Cell| loop {
        let (core, now) = cell.world.act(agent);
        match core.poll_watch(now, watch) {
            Poll::Ready(event) => return event,
            Poll::Pending => cell.run(ms(10)),
        }
    };
    assert!(matches!(next(&mut cell), Event::Changes(_)));
    let lost_at = cell.world.now();
    cell.world.link(agent).deaf_until = lost_at + ms(3800);
    cell.put(key(0), vec![1]);
    assert_eq!(next(&mut cell), Event::Stale);
    assert!(cell.world.now().since(lost_at) <= ms(5020));
}
