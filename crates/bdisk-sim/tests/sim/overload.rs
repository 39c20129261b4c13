//! Writers offer far more than the air can carry.

use std::task::Poll;

use bdisk_agent_core::Mode;
use bdisk_sim::world::Link;
use bdisk_wire::Span;

use crate::harness::{Cell, key, ms};

#[test]
fn overload_holds_up_writers_and_starves_neither_pages_nor_reports() {
    let mut cell = Cell::new("rate = \"1mbit\"\nmin_cycle = 0", 100);
    // The air carries less than 125 of these a second.
    (0..1200).for_each(|number| cell.put(key(number % 10), vec![number as u8; 1000]));
    cell.run(ms(1000));
    let before = cell.status();
    let mirror = cell.add_mirror(false, Link::default());
    cell.run(ms(6000));

    let (after, stats) = (cell.status(), cell.stats(mirror));
    let percent = |bytes: u64| bytes * 100 / (6 * 125_000);
    assert!(cell.unanswered() > 0 && after.waiting_commits > 0);
    assert!(percent(after.page_bytes - before.page_bytes) >= 9, "{after:?}");
    assert!(percent(after.report_bytes - before.report_bytes) >= 60, "{after:?}");
    assert!(stats.complete && stats.age_ms.unwrap() < 1000, "{stats:?}");

    cell.run(ms(15_000));
    assert_eq!(cell.unanswered(), 0);
    assert!(cell.is_current(mirror));
}

#[test]
fn a_huge_write_does_not_hold_up_one_that_is_merely_large() {
    let mut cell = Cell::new("rate = \"1mbit\"", 0);
    let mirror = cell.add_mirror(false, Link::default());
    cell.put(key(0), vec![0; 1_000_000]);
    cell.run(ms(200));
    cell.put(key(1), vec![1; 40_000]);
    cell.run(ms(2000));
    assert_eq!(cell.unanswered(), 0);
    assert!(cell.reads(mirror, key(1)) && !cell.reads(mirror, key(0)));
}

#[test]
fn an_agent_that_starts_during_a_long_report_reads_at_once() {
    let mut cell = Cell::new("rate = \"200kbit\"", 1);
    cell.put_all((1..10_000).map(|number| (key(number), Vec::new())));
    cell.run(ms(1000));
    let agent = cell.world.add_agent(Default::default(), Link::default());
    cell.run(ms(1000));
    let (core, now) = cell.world.act(agent);
    let (sync, txn) = (core.handle_sync(now).unwrap(), core.handle_begin(Mode::Update));
    assert!(core.poll_read(now, txn, &Span::Key(key(0))).is_pending());
    cell.run(ms(500));
    let (core, now) = cell.world.act(agent);
    assert!(matches!(core.poll_sync(now, sync), Poll::Ready(Ok(()))));
    assert!(cell.reads(agent, key(0)));
    assert_eq!(cell.unanswered(), 1, "the report is still on the air");
}
