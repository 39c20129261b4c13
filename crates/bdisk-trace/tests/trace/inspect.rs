//! What inspection makes of a broadcast whose every message is known.

use bdisk_trace::ShardExtractor;
use bdisk_trace::inspect::{Event, History, Source};
use bdisk_wire::air::Content::{self, Absent, Elsewhere};
use bdisk_wire::air::{Message, Report};
use bdisk_wire::block::Lane::{Pages, Repeats, Reports};
use bdisk_wire::{CommitId, Lineage, Position};

use crate::harness::{Air, SEED, heartbeat, inspect, large, page, recording, verifying, write};

fn value(text: &str) -> Content {
    Content::Value(text.into())
}

#[test]
fn a_commit_counts_once_and_gaps_are_named() {
    let mut air = Air::new(SEED);
    let mut heard = air.block(Repeats, &[write(3, "a", Absent)]);
    for position in 11..=16 {
        let block = air.block(Reports, &[write(position, "a", Absent)]);
        heard.extend(block.into_iter().filter(|_| ![12, 14, 15].contains(&position)));
    }
    heard.extend(air.block(Repeats, &[write(11, "a", Absent), write(12, "a", Absent)]));
    heard.extend(air.block(Reports, &[heartbeat(17, &[CommitId([0; 12])])]));
    heard.push(heard[1].clone());

    let (summary, _) = inspect(&recording(&heard), &mut verifying());
    assert_eq!((summary.reports, summary.heartbeats), (4, 1));
    assert_eq!((summary.accepted, summary.rejected), (4, 1));
    assert_eq!((summary.gaps.recovered, summary.gaps.missing), (1, 3));
    assert_eq!(summary.gaps.first_missing, [(14, 15), (17, 17)]);
    assert_eq!((summary.report_lane.lost_blocks, summary.duplicates), (3, 1));
}

#[test]
fn commits_after_a_rollback_count_although_their_numbers_were_used() {
    // The second term begins at 2 after a restart, and at 1 after a rollback.
    for (began, restores) in [(2, 0), (1, 1)] {
        let (mut air, mut lineage, mut heard) = (Air::new(SEED), Lineage::default(), Vec::new());
        for (term, after) in [(1, 0), (2, began)] {
            lineage.begin_term([term; 8], Position(after));
            for position in [after + 1, after + 2] {
                let Message::Report(report) = write(position, "a", Absent) else { unreachable!() };
                let report = Report { lineage: Some(lineage.clone()), ..report };
                heard.extend(air.block(Reports, &[Message::Report(report)]));
            }
        }
        let (summary, events) = inspect(&recording(&heard), &mut verifying());
        assert_eq!((summary.accepted, summary.gaps.missing), (4, 0));
        assert_eq!(events.iter().filter(|event| **event == Event::Restored).count(), restores);
    }
}

#[test]
fn loss_is_told_from_the_edges_of_the_trace_and_bytes_add_up() {
    let mut air = Air::new(SEED);
    let messages = [page(0, &[("a", 1, Some("1")), ("b", 1, None)]), large("b", &[5; 1200])];
    let mut blocks = [(); 4].map(|()| air.block(Pages, &messages));
    assert_eq!(blocks[0].len(), 5);
    blocks[0].drain(..2);
    blocks[2].remove(1);
    blocks[3].truncate(1);
    let heard = blocks.concat();

    let (summary, events) = inspect(&recording(&heard), &mut verifying());
    let lane = summary.page_lane;
    assert_eq!((lane.lost_datagrams, lane.lost_blocks, summary.rebuilt_datagrams), (1, 0, 1));
    let len = heard[0].len() as u64;
    // Two datagrams came before the first page.
    assert_eq!(
        (lane.bytes, lane.repair_bytes, summary.disks[0].bytes),
        (13 * len, 3 * len, 8 * len)
    );
    let cycles = summary.cycles;
    assert_eq!((cycles.count, cycles.mean_us, cycles.longest_us), (2, 4500, 5000));
    let airings =
        |key: &[u8]| events.iter().flat_map(Event::airings).filter(|k| ***k == *key).count();
    assert_eq!((airings(b"a"), airings(b"b")), (3, 2));
}

#[test]
fn a_history_has_every_write_and_only_the_pages_that_add_to_it() {
    let mut air = Air::new(SEED);
    let heard = [
        (Pages, page(0, &[])),
        (Pages, page(0, &[])),
        (Reports, write(1, "k", value("one"))),
        (Pages, page(0, &[])),
        (Pages, page(1, &[("k", 1, Some("one"))])),
        (Reports, write(2, "other", Absent)),
        (Reports, write(3, "k", Elsewhere)),
        (Pages, page(3, &[("k", 3, Some("three"))])),
        (Reports, write(5, "k", Absent)),
        (Repeats, write(4, "k", value("four"))),
        (Pages, page(5, &[])),
        (Pages, page(6, &[("k", 6, Some("six"))])),
    ];
    let heard = heard.map(|(lane, message)| air.block(lane, &[message])).concat();
    let (_, events) = inspect(&recording(&heard), &mut verifying());
    let mut history = History::new("k".into());
    let told = events.iter().filter_map(|event| history.observe(event));
    let told: Vec<_> = told.map(|s| (s.source, s.report.unwrap().0, s.content)).collect();
    let expected = [
        (Source::Page, 0, Absent),
        (Source::Report, 1, value("one")),
        (Source::Report, 3, Elsewhere),
        (Source::Page, 3, value("three")),
        (Source::Report, 5, Absent),
        (Source::Report, 4, value("four")),
        (Source::Page, 6, value("six")),
    ];
    assert_eq!(told, expected);
}

#[test]
fn only_a_ticket_tells_a_forgery_and_neither_way_mixes_databases() {
    let mut heard = Air::new(SEED).block(Reports, &[write(1, "k", value("ours"))]);
    *heard[0].iter_mut().rfind(|byte| **byte == b'u').unwrap() = b'a';
    heard.extend(Air::new([8; 32]).block(Reports, &[write(2, "k", value("theirs"))]));
    for (mut extractor, accepted, forged) in
        [(verifying(), 0, 1), (ShardExtractor::unverified(), 1, 0)]
    {
        assert_eq!(inspect(&recording(&heard), &mut extractor).0.accepted, accepted);
        assert_eq!((extractor.refused().forged, extractor.refused().foreign), (forged, 1));
    }
}
