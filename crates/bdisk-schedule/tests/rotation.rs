//! The order in which disks air.

use bdisk_schedule::{MAX_SPEED, Rotation};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// One cycle of disks with these numbers of pages, numbered from 1 across the disks.
fn cycle(rotation: &mut Rotation, sizes: &[u64]) -> Vec<u64> {
    let mut done = vec![0; sizes.len()];
    let mut pages = Vec::new();
    loop {
        let disk = rotation.next_disk();
        if sizes[disk] > 0 {
            done[disk] += 1;
            pages.push(sizes[..disk].iter().sum::<u64>() + done[disk]);
        }
        if done[disk] < sizes[disk] {
            rotation.advance(disk, done[disk], sizes[disk]);
            continue;
        }
        done[disk] = 0;
        if rotation.finish_turn(disk) {
            return pages;
        }
    }
}

#[test]
fn gives_the_textbook_program_cycle_after_cycle() {
    let mut rotation = Rotation::new([4, 2, 1]);
    for _ in 0..3 {
        let textbook = [1, 2, 4, 5, 1, 3, 6, 7, 1, 2, 8, 9, 1, 3, 10, 11];
        assert_eq!(cycle(&mut rotation, &[1, 2, 8]), textbook);
    }
}

#[test]
fn ties_go_to_the_faster_disk_then_the_earlier() {
    assert_eq!(cycle(&mut Rotation::new([1, 2, 1]), &[1, 1, 1]), [2, 1, 3, 2]);
}

#[test]
fn a_disk_that_grows_does_not_move_back() {
    let mut rotation = Rotation::new([1, 1]);
    rotation.advance(0, 3, 4);
    rotation.advance(1, 1, 2);
    rotation.advance(0, 4, 100);
    assert_eq!(rotation.next_disk(), 1);
}

#[test]
fn a_disk_that_overruns_stays_in_its_turn() {
    for (done, total) in [(5, 4), (1, 0), (u64::MAX, u64::MAX), (u64::MAX - 1, u64::MAX)] {
        let mut rotation = Rotation::new([MAX_SPEED, MAX_SPEED]);
        for _ in 1..MAX_SPEED {
            assert!(!rotation.finish_turn(0) && !rotation.finish_turn(1));
        }
        rotation.advance(1, done, total);
        rotation.advance(0, 999, 1000);
        assert_eq!(rotation.next_disk(), 0);
        assert!(!rotation.finish_turn(0));
        assert_eq!(rotation.next_disk(), 1);
        assert!(rotation.finish_turn(1));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn pages_air_evenly_at_their_speed(disks in prop::collection::vec((1..100u32, 0..12u64), 1..6)) {
        let (speeds, sizes): (Vec<_>, Vec<_>) = disks.iter().copied().unzip();
        let pages = cycle(&mut Rotation::new(speeds), &sizes);
        let page_speeds = disks.iter().flat_map(|&(speed, size)| (0..size).map(move |_| speed));
        for (page, speed) in (1..).zip(page_speeds) {
            let mut slots: Vec<_> = (0..pages.len()).filter(|&slot| pages[slot] == page).collect();
            prop_assert_eq!(slots.len(), speed as usize);
            slots.push(slots[0] + pages.len());
            let even = pages.len() as f64 / f64::from(speed);
            for pair in slots.windows(2) {
                // Each other disk rounds its share of a gap to whole pages.
                prop_assert!(((pair[1] - pair[0]) as f64 - even).abs() <= (disks.len() - 1) as f64);
            }
        }
    }
}
