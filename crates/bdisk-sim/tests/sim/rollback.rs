//! The store goes back to an older copy of itself, in the same epoch.

use std::task::Poll;

use bdisk_agent_core::Event;
use bdisk_sim::world::Link;

use crate::harness::{Cell, key, ms};

/// The agent misses the start of the new run, which meanwhile passes the report that the agent is at.
#[test]
fn an_agent_starts_over_whatever_the_number_of_the_run() {
    for (has_uplink, restarts, reuse_runs) in
        [(false, 0, false), (false, 1, true), (false, 3, true), (true, 3, true)]
    {
        let mut cell = Cell::new("rate = \"1mbit\"", 10);
        let agent = cell.add_mirror(has_uplink, Link::default());
        cell.put(key(0), b"kept".into());
        cell.run(ms(300));
        for _ in 0..restarts {
            cell.world.crash_server(true);
            cell.world.start_server();
            cell.run(ms(300));
        }
        cell.put(key(1), b"lost".into());
        cell.run(ms(300));
        assert!(cell.is_current(agent));

        cell.world.link(agent).deaf_until = cell.world.now() + ms(1000);
        cell.world.roll_back(1, reuse_runs);
        cell.world.start_server();
        cell.run(ms(700));
        (2..4).for_each(|number| cell.put(key(number), b"new".into()));
        cell.run(ms(2000));
        assert!(cell.is_current(agent), "after {restarts} restarts: {:?}", cell.stats(agent));
    }
}

#[test]
fn an_ordinary_restart_costs_no_reload() {
    let mut cell = Cell::new("rate = \"1mbit\"", 10);
    let agent = cell.add_mirror(false, Link::default());
    for number in 0..20 {
        cell.put(key(number), b"value".into());
        cell.run(ms(300));
        cell.world.crash_server(true);
        cell.world.start_server();
    }
    cell.run(ms(300));
    assert!(cell.is_current(agent));
    assert_eq!(cell.stats(agent).reloads, 0);
}

#[test]
fn a_watch_tells_only_the_difference() {
    let go_back: [fn(&mut Cell); 2] =
        [|cell| cell.world.restore(1), |cell| cell.world.roll_back(1, true)];
    for go_back in go_back {
        let mut cell = Cell::new("rate = \"1mbit\"", 50);
        let agent = cell.add_mirror(false, Link::default());
        cell.put(key(7), b"lost".into());
        let watch = cell.world.act(agent).0.handle_watch("".into()).unwrap();
        let changed_keys = |cell: &mut Cell| {
            cell.run(ms(2000));
            let (core, now) = cell.world.act(agent);
            let Poll::Ready(Event::Changes(changes)) = core.poll_watch(now, watch) else {
                panic!("it has nothing")
            };
            changes.iter().map(|change| change.key().into()).collect::<Vec<bdisk_wire::Blob>>()
        };
        assert_eq!(changed_keys(&mut cell).len(), 50);
        go_back(&mut cell);
        cell.world.start_server();
        assert_eq!(changed_keys(&mut cell), [key(7)]);
    }
}
