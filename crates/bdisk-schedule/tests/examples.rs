//! The example schedules do what their comments say.

use std::path::{Path, PathBuf};

use bdisk_schedule::{Reports, Schedule};

/// A link to the repository's examples, which `cargo package` replaces with the files.
fn directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/broadcast-schedules")
}

fn example(name: &str) -> Schedule {
    Schedule::load(&directory().join(name)).unwrap()
}

#[test]
fn every_example_loads() {
    for entry in directory().read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|extension| extension == "toml") {
            assert_eq!(Schedule::load(&path).err().map(|error| error.to_string()), None);
        }
    }
}

#[test]
fn flat_spells_out_the_defaults() {
    assert_eq!(example("flat.toml"), Schedule::default());
}

#[test]
fn three_speeds_puts_bond_quotes_in_the_middle() {
    let schedule = example("three-speeds.toml");
    let speed = |key: &str| schedule.disks()[schedule.disk_of(key.as_bytes())].speed;
    assert_eq!(["quote/acme", "market/status", "quote/bond/1", "news/1"].map(speed), [4, 4, 2, 1]);
}

#[test]
fn adaptive_is_nobodys_home() {
    let schedule = example("adaptive.toml");
    assert!(schedule.invalidate_only && schedule.disks()[0].adaptive.is_some());
    assert_eq!((schedule.disk_of(b"product/1"), schedule.slowest()), (1, 1));
}

#[test]
fn radio_reports_once_a_cycle() {
    let schedule = example("radio.toml");
    assert_eq!((schedule.reports, schedule.rate_bps), (Reports::Cycle, 64_000));
}
