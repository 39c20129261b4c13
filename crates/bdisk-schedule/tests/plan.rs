//! Programs, their waits, and the planner that shortens them.

use std::collections::BTreeMap;

use bdisk_schedule::plan::{Weight, plan};
use bdisk_schedule::{Program, Schedule};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn weight(key: impl Into<Vec<u8>>, weight: f64) -> Weight {
    Weight { key: key.into(), weight, value_bytes: None }
}

fn numbered(weights: impl IntoIterator<Item = f64>) -> Vec<Weight> {
    weights.into_iter().enumerate().map(|(n, reads)| weight(n.to_string(), reads)).collect()
}

fn planned(weights: &[Weight]) -> Schedule {
    Schedule::parse(&plan(weights).unwrap()).unwrap()
}

fn speed_of(schedule: &Schedule, key: &[u8]) -> u32 {
    schedule.disks()[schedule.disk_of(key)].speed
}

/// Sends a reader of each key into the middle of each slot, and counts.
fn counted_wait(program: &Program, weights: &[Weight]) -> f64 {
    let keys: Vec<_> = program.slots().map(|slot| slot.key).collect();
    let mean = |key: &[u8]| {
        let wait = |slot| (1..).find(|ahead| keys[(slot + ahead) % keys.len()] == key).unwrap();
        (0..keys.len()).map(wait).sum::<usize>() as f64 / keys.len() as f64 - 0.5
    };
    let total: f64 = weights.iter().map(|w| w.weight).sum();
    weights.iter().map(|w| w.weight * mean(&w.key)).sum::<f64>() / total
}

#[test]
fn the_textbook_program_has_the_textbook_waits() {
    let schedule = "disk = [{ speed = 4, keys = ['a'] }, { speed = 9, adaptive = true }, \
                    { speed = 2, keys = ['b', 'c'] }]";
    let mut weights: Vec<_> = ('d'..='k').map(|key| weight(key.to_string(), 1.0)).collect();
    weights.extend([weight("c", 4.0), weight("b", 4.0), weight("a", 10.0), weight("a", 6.0)]);
    let program = Program::new(&Schedule::parse(schedule).unwrap(), &weights).unwrap();

    let keys: Vec<_> = program.slots().flat_map(|slot| slot.key).copied().collect();
    assert_eq!((&keys[..], program.slot_count()), (&b"abdeacfgabhiacjk"[..], 16));
    let waits = program.waits();
    assert_eq!((waits.mean_wait, waits.flat_wait, waits.cycle), (4.0, 5.5, 16.0));
    assert!((waits.lower_bound - 4.0).abs() < 1e-9);
    assert_eq!(program.byte_waits(), None);
    let loads: Vec<_> =
        program.loads().iter().map(|l| (l.keys, l.read_share, l.air_share)).collect();
    assert_eq!(loads, [(1, 0.5, 0.25), (0, 0.0, 0.0), (2, 0.25, 0.25), (8, 0.25, 0.5)]);
}

#[test]
fn a_long_cycle_of_coprime_speeds_is_not_built() {
    let schedule = "disk = [{ speed = 1021, prefixes = ['1'] }, { speed = 1019, prefixes = ['2'] }, \
                    { speed = 1013 }]";
    let weights = numbered(vec![1.0; 30_000]);
    let program = Program::new(&Schedule::parse(schedule).unwrap(), &weights).unwrap();
    assert!(program.slot_count() > 30_000_000);
    assert_eq!(program.slots().take(3).map(|slot| slot.disk).collect::<Vec<_>>(), [0, 1, 2]);
    assert!((15_000.0..15_001.0).contains(&program.waits().mean_wait));
}

#[test]
fn plans_for_skewed_reads_come_within_five_percent_of_the_bound() {
    for skew in [0.3, 0.6, 0.95, 1.2, 1.6] {
        let weights = numbered((1..=2000).map(|rank| f64::from(rank).powf(-skew)));
        let waits = Program::new(&planned(&weights), &weights).unwrap().waits();
        assert!(waits.mean_wait <= 1.05 * waits.lower_bound, "skew {skew}: {waits:?}");
    }
}

#[test]
fn even_reads_get_one_flat_disk() {
    for count in [1, 100] {
        let schedule = planned(&numbered(vec![f64::MAX; count]));
        assert_eq!(schedule.disks().iter().map(|disk| disk.speed).collect::<Vec<_>>(), [1]);
    }
}

#[test]
fn large_values_air_less_often() {
    let mut weights = numbered([1.0; 400]);
    for (n, weight) in weights.iter_mut().enumerate() {
        weight.value_bytes = Some(if n % 2 == 0 { 85 } else { 1585 });
    }
    let schedule = planned(&weights);
    assert!(speed_of(&schedule, b"0") >= 3 * speed_of(&schedule, b"1"));
    let waits = Program::new(&schedule, &weights).unwrap().byte_waits().unwrap();
    assert!((1.0..1.05).contains(&(waits.mean_wait / waits.lower_bound)), "{waits:?}");
}

#[test]
fn awkward_keys_are_listed_exactly_or_stay_on_the_slowest_disk() {
    let listable = ["a\"b'", "back\\slash", "two\nlines\r\n", "\0\x1b\x7f", "'''\"\"\"", " é# "];
    let unlistable = [&b"\xff"[..], b"", &[b'k'; 1025]];
    let mut weights = numbered([1.0; 500]);
    weights.extend(listable.map(|key| weight(key, 1000.0)));
    weights.extend(unlistable.map(|key| weight(key, 1.0)));
    weights.push(weight(b"\xfe", 50.0));
    let schedule = planned(&weights);
    assert!(listable.iter().all(|key| speed_of(&schedule, key.as_bytes()) > 4));
    for key in unlistable.into_iter().chain([&b"\xfe"[..], b"unweighted"]) {
        assert_eq!(schedule.disk_of(key), schedule.slowest());
    }
    assert_eq!(planned(&[weight(b"\xff", 1.0)]).disks().len(), 1);
}

#[test]
fn useless_weights_are_refused() {
    for bad in [-1.0, f64::NAN, f64::INFINITY] {
        let error = plan(&[weight("fine", 1.0), weight("odd", bad)]).unwrap_err();
        assert!(error.message().starts_with("key odd has weight"), "{error}");
    }
    assert!(plan(&[]).is_err());
    assert!(Program::new(&Schedule::default(), &[weight("a", 0.0)]).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_mean_wait_is_that_of_the_slots(
        reads in prop::collection::vec(1.0..100.0, 1..25),
        (a, b, c) in (1..8, 1..8, 1..8),
    ) {
        let weights = numbered(reads);
        let schedule = format!(
            "disk = [{{ speed = {a}, prefixes = ['1'] }}, {{ speed = {b}, prefixes = ['2'] }}, \
             {{ speed = {c} }}]"
        );
        let program = Program::new(&Schedule::parse(&schedule).unwrap(), &weights).unwrap();
        let waits = program.waits();
        prop_assert!((waits.mean_wait - counted_wait(&program, &weights)).abs() < 1e-9);
        prop_assert!(waits.mean_wait >= waits.lower_bound - 1e-9);
    }

    #[test]
    fn a_plan_airs_every_key_and_never_a_colder_one_more_often(
        reads in prop::collection::vec(prop_oneof![Just(0.0), 0.0..9.0, prop::num::f64::POSITIVE], 0..30),
    ) {
        let mut weights = numbered(reads.into_iter().chain([1.0]));
        weights.sort_by(|a, b| a.weight.total_cmp(&b.weight));
        let mut airings = BTreeMap::new();
        for slot in Program::new(&planned(&weights), &weights).unwrap().slots() {
            *airings.entry(slot.key).or_insert(0) += 1;
        }
        prop_assert!(weights.iter().map(|w| airings[&w.key[..]]).is_sorted());
    }
}
