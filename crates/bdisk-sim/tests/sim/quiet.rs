//! The rate is a ceiling: a small database leaves the network quiet, and loses nothing by it.

use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_sim::world::Link;

use crate::harness::{Cell, key, ms};

const SECONDS: u64 = 10;

fn after_idling(schedule: &str, keys: usize) -> Cell {
    let mut cell = Cell::new(schedule, keys);
    cell.run(Duration::from_secs(SECONDS) - ms(1));
    cell
}

fn bits_a_second(cell: &Cell) -> u64 {
    let status = cell.status();
    8 * (status.report_bytes + status.repeat_bytes + status.page_bytes) / SECONDS
}

#[test]
fn three_keys_come_round_four_times_a_second() {
    let cell = after_idling("", 3);
    let program = cell.status().program;
    assert_eq!((program.cycles, program.cycle_us), (4 * SECONDS, 250_000));
    assert!(bits_a_second(&cell) < 200_000, "{}", bits_a_second(&cell));
}

#[test]
fn the_rate_is_filled_without_a_shortest_cycle_or_by_a_large_database() {
    for (schedule, keys) in [("min_cycle = 0", 3), ("", 2000)] {
        let sent = bits_a_second(&after_idling(&format!("rate = '1mbit'\n{schedule}"), keys));
        assert!((990_000..1_010_000).contains(&sent), "{keys} keys: {sent}");
    }
}

#[test]
fn a_fast_disk_turns_evenly_through_a_stretched_cycle() {
    let schedule = "min_cycle = '4s'\n[[disk]]\nspeed = 4\nprefixes = ['key/00000']";
    let mut cell = Cell::new(schedule, 100);
    cell.run(ms(500));
    for second in 1..=9 {
        assert_eq!(cell.status().program.disks[0].turns, second);
        cell.run(ms(1000));
    }
}

#[test]
fn seals_and_repeats_do_not_wait_for_the_next_page_or_heartbeat() {
    let mut cell = Cell::new("min_cycle = '1m'\nheartbeat = '4s'\nrepeats = ['200ms']", 3);
    let [mirror, unlucky] = [(); 2].map(|()| cell.add_mirror(false, Link::default()));
    cell.run(ms(60_500));
    cell.world.link(unlucky).deaf_until = cell.world.now() + ms(100);
    cell.put(key(0), vec![1]);

    cell.run(ms(30));
    assert!(cell.is_current(mirror));
    assert_eq!(cell.stats(unlucky).report, 0);
    cell.run(ms(220));
    assert_eq!(cell.stats(unlucky).report, 1);
}

#[test]
fn an_agent_learns_a_slow_heartbeat_and_that_it_has_become_quick() {
    let mut cell = Cell::new("heartbeat = '5s'", 3);
    let agent = cell.add_mirror(false, Link::default());
    cell.run(ms(5100));
    assert_eq!(cell.world.agent(agent).0.heartbeat(), Some(ms(5000)));
    cell.world.reschedule(Schedule::default());
    cell.run(ms(200));
    assert_eq!(cell.world.agent(agent).0.heartbeat(), Some(ms(100)));
}
