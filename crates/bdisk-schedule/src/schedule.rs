//! The schedule file and its top-level settings.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bdisk_text::units::{parse_rate, parse_size};
use bdisk_text::{Error, parse_toml, read_file};
use serde::Deserialize;
use toml::Spanned;

use crate::disks::{Disk, DiskTable, Disks};
use crate::setting::{Setting, Source, duration, positive_duration, whole_number};

pub(crate) const VERSION: i64 = 1;
/// Room for a few million listed keys.
pub(crate) const MAX_FILE_BYTES: u64 = 256 << 20;
const MIN_RATE_BPS: u64 = 1000;
const MIN_DATAGRAM_BYTES: usize = 512;
/// A 9,000-byte jumbo frame less the IPv6 and UDP headers.
const MAX_DATAGRAM_BYTES: usize = 8952;
const MAX_REPEATS: usize = 16;
const MAX_DEPENDENCY_WINDOW: usize = 1024;

/// When the server airs a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reports {
    /// As soon as a batch of commits is durable.
    Immediate,
    /// Once a cycle.
    Cycle,
    /// Once a period.
    Every(Duration),
}

/// What goes on the air, how often and how fast. The default is one flat disk named `all`.
///
/// Clones share the disks and their lists of keys.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Schedule {
    /// The highest rate of the whole broadcast, counting UDP payload bytes.
    pub rate_bps: u64,
    /// The shortest cycle. Pages that would take less time at the rate are spread over it. Zero fills the rate.
    pub min_cycle: Duration,
    /// The largest UDP payload.
    pub datagram_bytes: usize,
    /// When reports are aired.
    pub reports: Reports,
    /// Whether reports name the written keys without carrying their values.
    pub invalidate_only: bool,
    /// How far the seal trails the server's clock.
    pub seal_lag: Duration,
    /// How many writes a list names, under the `dependency` protocol.
    pub dependency_window: usize,
    /// The case of the `mvt` protocol, 1 or 2.
    pub mvt_case: u8,
    /// How long a transaction may keep others waiting, under the `mvt` protocol. Never zero.
    pub lock_timeout: Duration,
    /// The longest silence on the report group. Never zero.
    pub heartbeat: Duration,
    /// Repair datagrams per 100 data datagrams, on reports and pages.
    pub redundancy_percent: u8,
    /// The ages at which each report is aired again, ascending.
    pub repeats: Vec<Duration>,
    /// The most of the rate that the catch-up windows take, from 0 to 50.
    pub catch_up_percent: u8,
    disks: Arc<Disks>,
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            rate_bps: 100_000_000,
            min_cycle: Duration::from_millis(250),
            datagram_bytes: 1400,
            reports: Reports::Immediate,
            invalidate_only: false,
            seal_lag: Duration::from_millis(10),
            dependency_window: 32,
            mvt_case: 2,
            lock_timeout: Duration::from_secs(2),
            heartbeat: Duration::from_millis(100),
            redundancy_percent: 10,
            repeats: [20, 80, 250, 450, 700, 1500, 3000].map(Duration::from_millis).into(),
            catch_up_percent: 20,
            disks: Arc::new(Disks::flat()),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Option<Spanned<i64>>,
    rate: Option<Setting>,
    min_cycle: Option<Setting>,
    datagram: Option<Setting>,
    reports: Option<Setting>,
    invalidate_only: Option<bool>,
    seal_lag: Option<Setting>,
    dependency_window: Option<Setting>,
    mvt_case: Option<Setting>,
    lock_timeout: Option<Setting>,
    heartbeat: Option<Setting>,
    redundancy: Option<Setting>,
    repeats: Option<Vec<Setting>>,
    catch_up: Option<Setting>,
    #[serde(default)]
    disk: Vec<Spanned<DiskTable>>,
}

/// All that can be understood of a file of any version.
#[derive(Deserialize)]
struct AnyFile {
    version: Option<Spanned<i64>>,
}

impl Schedule {
    /// Reads the text of a schedule file.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let source = Source(text);
        let file: File = parse_toml(text).or_else(|error| {
            // A newer version explains an unknown setting better than a guess at its spelling.
            if let Ok(AnyFile { version }) = parse_toml(text) {
                check_version(source, version)?;
            }
            Err(error)
        })?;
        check_version(source, file.version)?;

        let mut schedule = Self::default();
        source.set(&mut schedule.rate_bps, "rate", &file.rate, rate)?;
        source.set(&mut schedule.min_cycle, "min_cycle", &file.min_cycle, duration)?;
        source.set(&mut schedule.datagram_bytes, "datagram", &file.datagram, datagram)?;
        source.set(&mut schedule.reports, "reports", &file.reports, reports)?;
        source.set(&mut schedule.seal_lag, "seal_lag", &file.seal_lag, duration)?;
        source.set(
            &mut schedule.dependency_window,
            "dependency_window",
            &file.dependency_window,
            window,
        )?;
        source.set(&mut schedule.mvt_case, "mvt_case", &file.mvt_case, |text| {
            whole_number(text, 1..=2)
        })?;
        source.set(
            &mut schedule.lock_timeout,
            "lock_timeout",
            &file.lock_timeout,
            positive_duration,
        )?;
        source.set(&mut schedule.heartbeat, "heartbeat", &file.heartbeat, positive_duration)?;
        source.set(&mut schedule.redundancy_percent, "redundancy", &file.redundancy, |text| {
            percent(text, 100)
        })?;
        source.set(&mut schedule.catch_up_percent, "catch_up", &file.catch_up, |text| {
            percent(text, 50)
        })?;
        if let Some(invalidate_only) = file.invalidate_only {
            schedule.invalidate_only = invalidate_only;
        }
        if let Some(ages) = &file.repeats {
            schedule.repeats = repeats(source, ages)?;
        }
        if !file.disk.is_empty() {
            schedule.disks = Arc::new(Disks::read(source, file.disk)?);
        }
        Ok(schedule)
    }

    /// Reads a schedule file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(&read_file(path, MAX_FILE_BYTES)?).map_err(|error| error.in_file(path))
    }

    /// The disks in file order, then the implicit catch-all if the file has none. Never empty.
    pub fn disks(&self) -> &[Disk] {
        self.disks.all()
    }

    /// The home of a key: the disk that lists it, else the one with its longest prefix, else the
    /// catch-all. Never the adaptive disk.
    pub fn disk_of(&self, key: &[u8]) -> usize {
        self.disks.home_of(key)
    }

    /// The disk that covers the key space in ranges: the one with the lowest speed, the catch-all
    /// on a tie. Never the adaptive disk.
    pub fn slowest(&self) -> usize {
        self.disks.slowest()
    }
}

fn check_version(source: Source, version: Option<Spanned<i64>>) -> Result<(), Error> {
    let Some(version) = version else { return Ok(()) };
    let message = match *version.get_ref() {
        VERSION => return Ok(()),
        newer if newer > VERSION => format!(
            "this schedule has version {newer}, and this bdisk reads only version {VERSION}; \
             upgrade bdisk"
        ),
        other => format!("there is no version {other}; write `version = {VERSION}`"),
    };
    Err(source.error(&version, message))
}

fn rate(text: &str) -> Result<u64, String> {
    match parse_rate(text).map_err(|error| error.to_string())? {
        ..MIN_RATE_BPS => Err(format!("{text} is too slow; use at least 1kbit")),
        bps => Ok(bps),
    }
}

fn datagram(text: &str) -> Result<usize, String> {
    let bytes = text.parse().or_else(|_| parse_size(text)).map_err(|error| error.to_string())?;
    whole_number(&bytes.to_string(), MIN_DATAGRAM_BYTES..=MAX_DATAGRAM_BYTES)
}

fn reports(text: &str) -> Result<Reports, String> {
    match text.to_ascii_lowercase().as_str() {
        "immediate" => Ok(Reports::Immediate),
        "cycle" => Ok(Reports::Cycle),
        _ if text.starts_with(|first: char| first.is_ascii_digit()) => {
            positive_duration(text).map(Reports::Every)
        }
        _ => Err(format!("{text:?} is not \"immediate\", \"cycle\" or a period such as \"100ms\"")),
    }
}

fn window(text: &str) -> Result<usize, String> {
    whole_number(text, 0..=MAX_DEPENDENCY_WINDOW)
}

fn percent(text: &str, most: u8) -> Result<u8, String> {
    // A bare 1 could mean 1% or 100%, but a bare 0 is clear.
    let number = text.strip_suffix('%').or((text == "0").then_some(text));
    number
        .and_then(|number| whole_number(number.trim_end(), 0..=most).ok())
        .ok_or_else(|| format!("{text:?} is not a whole percentage from \"0%\" to \"{most}%\""))
}

fn repeats(source: Source, settings: &[Setting]) -> Result<Vec<Duration>, Error> {
    if let Some(extra) = settings.get(MAX_REPEATS) {
        return Err(source.error(extra, format_args!("`repeats`: use at most {MAX_REPEATS} ages")));
    }
    let mut ages = Vec::new();
    for setting in settings {
        let age = source.read("repeats", setting, positive_duration)?;
        if ages.last().is_some_and(|&previous| previous >= age) {
            return Err(source.error(setting, "`repeats`: each age must be above the one before"));
        }
        ages.push(age);
    }
    Ok(ages)
}
