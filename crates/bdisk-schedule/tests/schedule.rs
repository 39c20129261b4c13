//! Schedule files, good and bad.

use std::time::Duration;

use bdisk_schedule::{Adaptive, Reports, Schedule};

fn parse(text: &str) -> Schedule {
    Schedule::parse(text).unwrap()
}

#[track_caller]
fn assert_refused(text: &str, line: usize, words: &str) {
    let message = Schedule::parse(text).unwrap_err().to_string();
    assert!(message.contains(&format!("line {line}")), "{text:?}: {message}");
    assert!(message.contains(words), "{text:?}: {message}");
}

#[test]
fn an_empty_file_is_one_flat_disk() {
    let schedule = parse("");
    assert_eq!(schedule, Schedule::default());
    assert_eq!(schedule.disks().len(), 1);
    assert_eq!(schedule.disks()[schedule.disk_of(b"any")].name, "all");
}

#[test]
fn reads_every_setting() {
    let schedule = parse(
        r#"
        version = 1
        rate = "2Mbit"
        datagram = 512
        reports = "50ms"
        invalidate_only = true
        seal_lag = "0ms"
        heartbeat = "2s"
        redundancy = "25%"
        repeats = ["1s", "4s"]
        disk = [{ speed = 8, adaptive = true, adaptive_keys = 7, adaptive_linger = "3s" }]
        "#,
    );
    let seconds = Duration::from_secs;
    assert_eq!((schedule.rate_bps, schedule.datagram_bytes), (2_000_000, 512));
    assert_eq!(schedule.reports, Reports::Every(Duration::from_millis(50)));
    assert!(schedule.invalidate_only);
    assert_eq!((schedule.seal_lag, schedule.heartbeat), (Duration::ZERO, seconds(2)));
    assert_eq!(schedule.redundancy_percent, 25);
    assert_eq!(schedule.repeats, [seconds(1), seconds(4)]);
    assert_eq!(schedule.disks()[0].adaptive, Some(Adaptive { keys: 7, linger: seconds(3) }));
    assert_eq!(parse("reports = 'Cycle'").reports, Reports::Cycle);
    assert_eq!(parse("datagram = '8KiB'").datagram_bytes, 8192);
    assert_eq!(parse("repeats = []").repeats, []);
}

#[test]
fn a_listed_key_wins_then_the_longest_prefix_then_the_catch_all() {
    let schedule = parse(
        "disk = [{ prefixes = ['a/b/'] }, { name = 'rest', prefixes = ['a/'] }, { keys = ['a/b/c'] }]",
    );
    let homes = [&b"a/b/c"[..], b"a/b/cd", b"a/b/", b"a/b", b"a/\xff", b"a", b""];
    assert_eq!(homes.map(|key| schedule.disk_of(key)), [2, 0, 0, 1, 1, 3, 3]);
    let implicit = &schedule.disks()[3];
    assert_eq!((implicit.name.as_str(), implicit.speed), ("rest+", 1));
}

#[test]
fn the_slowest_disk_is_the_catch_all_on_a_tie_and_never_adaptive() {
    assert_eq!(parse("disk = [{ keys = ['a'] }, {}]").slowest(), 1);
    assert_eq!(parse("disk = [{ speed = 2 }, { keys = ['a'] }]").slowest(), 1);
    assert_eq!(parse("disk = [{ adaptive = true }, { speed = 2 }]").slowest(), 1);
}

#[test]
fn a_bad_setting_is_refused_with_its_line() {
    let seventeen = format!("repeats = [{}]", "'1s',".repeat(17));
    for (setting, words) in [
        ("rate = '999bit'", "at least 1kbit"),
        ("rate = 'fast'", "`rate`"),
        ("datagram = 511", "from 512 to 8952"),
        ("datagram = 8953", "from 512 to 8952"),
        ("reports = 'cycel'", "\"cycle\""),
        ("reports = '0s'", "longer than zero"),
        ("heartbeat = '0s'", "longer than zero"),
        ("seal_lag = 10", "`seal_lag`"),
        ("seal_lag = '25h'", "too long"),
        ("redundancy = 1", "percentage"),
        ("redundancy = '101%'", "percentage"),
        ("repeats = ['2s', '2s']", "above the one before"),
        (&seventeen, "at most 16"),
        ("seal_lga = '1s'", "seal_lag"),
        ("version = 0", "no version 0"),
        ("version = 2", "upgrade"),
        ("version = 2\nfrom_the_future = true", "upgrade"),
    ] {
        assert_refused(&format!("# a comment\n{setting}"), 2, words);
    }
}

#[test]
fn a_bad_disk_is_refused_with_its_line() {
    let first = "[[disk]]\nname = 'a'\nkeys = ['k']\nprefixes = ['p']\n[[disk]]\n";
    let long_key = format!("keys = ['{}']", "k".repeat(1025));
    for (second, line, words) in [
        ("name = 'a'", 6, "two disks are named \"a\""),
        ("name = ''", 6, "1 to 64 bytes"),
        ("speed = 0", 6, "from 1 to 1024"),
        ("speed = 1025", 6, "from 1 to 1024"),
        ("speed = 1.5", 6, "whole number"),
        ("sped = 1", 6, "speed"),
        ("keys = [\n'j',\n'k']", 8, "key \"k\" is already on disk \"a\""),
        ("keys = ['j', 'j']", 6, "already on this disk"),
        ("prefixes = ['p']", 6, "prefix \"p\" is already"),
        ("prefixes = ['']", 6, "is empty"),
        (&long_key, 6, "at most 1024"),
        ("keys = []", 5, "only empty lists"),
        ("[[disk]]", 6, "everything else, as \"disk-2\" does"),
        ("adaptive = true\nkeys = ['j']", 5, "is adaptive"),
        ("adaptive = true\n[[disk]]\nadaptive = true", 7, "keep one"),
        ("adaptive_keys = 5", 6, "needs `adaptive = true`"),
        ("adaptive = true\nadaptive_keys = 0", 7, "from 1 to"),
    ] {
        assert_refused(&format!("{first}{second}"), line, words);
    }
}

#[test]
fn the_limit_on_disks_counts_the_catch_all() {
    let disks =
        |count| (0..count).map(|n| format!("[[disk]]\nkeys = ['{n}']\n")).collect::<String>();
    assert_eq!(parse(&disks(63)).disks().len(), 64);
    assert_eq!(parse(&(disks(63) + "[[disk]]")).disks().len(), 64);
    assert_refused(&disks(64), 127, "at most 64 disks");
    assert_refused(&disks(65), 129, "at most 64 disks");
}
