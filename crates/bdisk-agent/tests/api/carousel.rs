//! The cycle, as a socket hears it.

use std::collections::BTreeMap;

use bdisk_agent_driver::PageTap;
use bdisk_wire::Blob;
use bdisk_wire::air::Page;

use crate::harness::Cell;

const THREE_SPEEDS: &str = r#"
rate = "8mbit"
[[disk]]
speed = 4
prefixes = ["a/"]
[[disk]]
speed = 2
prefixes = ["b/"]
"#;

/// The next pages on the air that are as of the newest report.
async fn hear(cell: &Cell, count: usize) -> Vec<Page> {
    cell.mirror().await.scan("").await.unwrap();
    let report = cell.status().await.report;
    let mut tap = PageTap::open(&cell.listen_ticket()).unwrap();
    let mut pages = Vec::new();
    while pages.len() < count {
        let heard = tap.hear().await.unwrap();
        pages.extend(heard.into_iter().filter(|page| page.stamp.position.0 == report));
    }
    assert!(tap.longest_datagram <= 1400);
    pages
}

/// For each key, the numbers of pages from one airing of its value to the next.
fn gaps(pages: &[Page]) -> BTreeMap<Blob, Vec<usize>> {
    let mut slots = BTreeMap::<Blob, Vec<usize>>::new();
    for (slot, page) in pages.iter().enumerate() {
        for row in page.rows.iter().filter(|row| row.value.is_some()) {
            slots.entry(row.key.clone()).or_default().push(slot);
        }
    }
    slots.into_iter().map(|(key, at)| (key, at.windows(2).map(|w| w[1] - w[0]).collect())).collect()
}

async fn fill(cell: &Cell, prefix: &str, count: usize) {
    let (keys, value) =
        ((0..count).map(|n| format!("{prefix}{n:03}")).collect::<Vec<_>>(), "v".repeat(100));
    cell.put(&keys.iter().map(|key| (key.as_str(), value.as_str())).collect::<Vec<_>>()).await;
}

#[tokio::test]
async fn disks_are_aired_at_their_speeds_and_evenly_as_keys_come() {
    let cell = Cell::start(THREE_SPEEDS).await;
    for [a, b, c] in [[20, 60, 200], [120, 60, 400]] {
        fill(&cell, "a/", a).await;
        fill(&cell, "b/", b).await;
        fill(&cell, "c/", c).await;
        let gaps = gaps(&hear(&cell, 600).await);
        assert_eq!(gaps.len(), a + b + c);
        // The first turns were under way while the keys came.
        let cycle = *gaps[&Blob::from("c/000")].last().unwrap();
        for (key, gaps) in gaps {
            let speed = 4 >> (key[0] - b'a');
            for gap in gaps.iter().rev().take(2 * speed) {
                assert!(
                    (gap * speed).abs_diff(cycle) <= 2 * speed,
                    "{key:?}: {gaps:?} in a cycle of {cycle}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_key_that_was_just_written_joins_the_adaptive_disk() {
    let cell = Cell::start("rate = \"8mbit\"\n[[disk]]\nspeed = 8\nadaptive = true\nadaptive_keys = 1\nadaptive_linger = \"1h\"").await;
    fill(&cell, "c/", 200).await;
    cell.put(&[("c/100", "hot")]).await;
    let gaps = gaps(&hear(&cell, 300).await);
    let airings = |key| gaps[&Blob::from(key)].len();
    assert!(
        airings("c/100") >= 8 * airings("c/199"),
        "{} and {}",
        airings("c/100"),
        airings("c/199")
    );
}
