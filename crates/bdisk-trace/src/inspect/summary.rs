//! A whole trace in a few numbers.

use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_wire::Edge;
use bdisk_wire::air::Page;
use bdisk_wire::block::Lane;
use serde::Serialize;

use super::lane::LaneTally;
use super::{Decoder, Event, Gaps, LaneSummary};
use crate::Datagram;

/// What one database aired during a trace.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The start of the server's public key, in hexadecimal.
    pub database: String,
    /// The last epoch.
    pub epoch: u64,
    /// How many starts of the server the trace spans.
    pub runs: u64,
    /// Whether any datagram is encrypted.
    pub encrypted: bool,
    /// The server's clock in the first datagram, in microseconds since 1970.
    pub server_time_us: u64,
    /// From the start of the trace to the last datagram.
    pub duration_us: u64,
    /// Datagrams, each counted once.
    pub datagrams: u64,
    /// Their bytes, without IP and UDP headers.
    pub bytes: u64,
    /// Datagrams that were there before, or came too late to be of use.
    pub duplicates: u64,
    /// Lost datagrams that repair rebuilt.
    pub rebuilt_datagrams: u64,
    /// The lane of new reports.
    pub report_lane: LaneSummary,
    /// The lane of repeated reports.
    pub repeat_lane: LaneSummary,
    /// The lane of pages.
    pub page_lane: LaneSummary,
    /// The disks that aired a page or were named in a notice, in the order of the schedule.
    pub disks: Vec<DiskSummary>,
    /// The turns of the slowest disk.
    pub cycles: Cycles,
    /// Reports with commits.
    pub reports: u64,
    /// Reports without.
    pub heartbeats: u64,
    /// Commits that were accepted.
    pub accepted: u64,
    /// Commits that reports name as rejected.
    pub rejected: u64,
    /// Commits that came late or never.
    pub gaps: Gaps,
}

/// What one disk aired.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DiskSummary {
    /// Its place in the schedule.
    pub disk: u8,
    /// Its name, if the trace has a notice.
    pub name: Option<String>,
    /// Its speed.
    pub speed: u32,
    /// How many keys it holds, if the trace has a notice.
    pub keys: Option<u64>,
    /// Its pages.
    pub pages: u64,
    /// The bytes of the datagrams that carried its pages and their large values, without repair.
    pub bytes: u64,
}

/// The turns of the slowest disk whose start and end are both in the trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Cycles {
    /// How many there are.
    pub count: u64,
    /// Their mean length.
    pub mean_us: u64,
    /// The length of the longest. One whose first page is lost makes two look like one.
    pub longest_us: u64,
}

/// Builds a [`Summary`].
#[derive(Default)]
pub struct Summarizer {
    summary: Summary,
    run: Option<(u64, u32)>,
    lanes: [LaneTally; 3],
    disks: BTreeMap<u8, DiskSummary>,
    /// The disk of the last page. Large values follow the page that names them.
    turning: Option<u8>,
    cycle_started: Option<Duration>,
    cycles_took: Duration,
}

impl Summarizer {
    /// Takes a datagram of the database, and the events that it completed: none if it could not be decrypted.
    pub fn add(&mut self, datagram: &Datagram<'_>, events: &[Event]) {
        let (header, bytes) = (&datagram.header, datagram.bytes.len() as u64);
        let run = Some((header.epoch, header.run));
        if run > self.run {
            self.start_run(datagram);
        }
        if run < self.run || !self.lanes[header.lane as usize].add(header, bytes) {
            self.summary.duplicates += 1;
            return;
        }
        self.summary.datagrams += 1;
        self.summary.bytes += bytes;
        self.summary.encrypted |= header.key_generation != 0;
        self.summary.duration_us = micros(datagram.at);
        events.iter().for_each(|event| self.observe(datagram.at, event));
        let has_pages = header.lane == Lane::Pages && header.index < header.data_shards;
        if let Some(index) = self.turning.filter(|_| has_pages) {
            self.disk(index).bytes += bytes;
        }
    }

    fn start_run(&mut self, Datagram { header, .. }: &Datagram<'_>) {
        if self.run.replace((header.epoch, header.run)).is_none() {
            self.summary.database = format!("{:08x}", u32::from_be_bytes(header.database));
            self.summary.server_time_us = header.sent_at.0;
        }
        self.summary.epoch = header.epoch;
        self.summary.runs += 1;
        self.lanes.iter_mut().for_each(|lane| _ = lane.end_run());
        self.cycle_started = None;
    }

    fn observe(&mut self, at: Duration, event: &Event) {
        match event {
            Event::Report => self.summary.reports += 1,
            Event::Heartbeat => self.summary.heartbeats += 1,
            Event::Accepted(..) => self.summary.accepted += 1,
            Event::Rejected(_) => self.summary.rejected += 1,
            Event::Page(page) => self.page(at, page),
            Event::Notice(notice) => {
                for (index, told) in (0..=u8::MAX).zip(&notice.disks) {
                    let disk = self.disk(index);
                    disk.name = Some(told.name.clone());
                    (disk.speed, disk.keys) = (told.speed, Some(told.keys));
                }
            }
            Event::Restored | Event::Value(..) => {}
        }
    }

    fn page(&mut self, at: Duration, page: &Page) {
        self.turning = Some(page.disk);
        let disk = self.disk(page.disk);
        disk.speed = page.speed.into();
        disk.pages += 1;
        if page.range.as_ref().is_some_and(|range| range.start == Edge::start())
            && let Some(started) = self.cycle_started.replace(at)
        {
            let (cycles, took) = (&mut self.summary.cycles, at.saturating_sub(started));
            self.cycles_took += took;
            cycles.count += 1;
            cycles.mean_us = micros(self.cycles_took) / cycles.count;
            cycles.longest_us = cycles.longest_us.max(micros(took));
        }
    }

    fn disk(&mut self, disk: u8) -> &mut DiskSummary {
        self.disks.entry(disk).or_insert_with(|| DiskSummary { disk, ..DiskSummary::default() })
    }

    /// The summary, given the decoder that made the events.
    pub fn finish(self, decoder: &Decoder) -> Summary {
        let [report_lane, repeat_lane, page_lane] = self.lanes.map(|mut lane| lane.end_run());
        Summary {
            report_lane,
            repeat_lane,
            page_lane,
            disks: self.disks.into_values().collect(),
            gaps: decoder.gaps(),
            rebuilt_datagrams: decoder.rebuilt_datagrams(),
            ..self.summary
        }
    }
}

/// A trace's times come from microseconds, so they fit.
fn micros(duration: Duration) -> u64 {
    duration.as_micros() as u64
}
