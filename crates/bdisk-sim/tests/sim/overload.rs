//! Writers offer far more than the air can carry.

use bdisk_sim::world::Link;

use crate::harness::{Cell, key, ms};

#[test]
fn overload_holds_up_writers_and_starves_neither_pages_nor_reports() {
    let mut cell = Cell::new("rate = \"1mbit\"", 100);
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
