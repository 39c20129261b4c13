//! The broadcast disks, which cut the database into pages as they turn.
//!
//! Nothing is laid out ahead. Each disk has a cursor, and its next page is cut from the rows as they are then, so
//! keys can come and go at any time.

mod adaptive;
mod cut;

use std::time::Duration;

use bdisk_schedule::{Rotation, Schedule};
use bdisk_wire::air::{DiskNotice, Message, Notice, Page, Stamp, Value};
use bdisk_wire::uplink::Write;
use bdisk_wire::{Blob, Edge, KeyRange, Time};

use self::adaptive::Recent;
use self::cut::Cut;
use super::lane::LaneQueue;
use crate::core::database::Database;
use crate::core::table::Table;
use crate::store::{Accepted, Stored};

/// The size of the answer to a pull.
const PULL_BYTES: usize = 256 << 10;
/// Room for the rows of a page, unless they are very short.
const USUAL_ROWS: usize = 16;

struct Disk {
    /// Its own rows, which share their bytes with the whole table. Empty for the slowest disk, which turns over
    /// the whole table.
    rows: Table,
    cursor: Edge,
    /// The weight aired in this turn.
    done: u64,
    turns: u64,
    aired_bytes: u64,
}

pub(super) struct Carousel {
    disks: Vec<Disk>,
    rotation: Rotation,
    adaptive: Option<Recent>,
    cycles: u64,
    /// It is in the future while a cycle that ended early waits out the schedule's `min_cycle`.
    cycle_started: Time,
    last_cycle: Duration,
}

impl Carousel {
    pub(super) fn new(now: Time, schedule: &Schedule, database: &Database) -> Self {
        let mut carousel = Self {
            disks: Vec::new(),
            rotation: Rotation::new([]),
            adaptive: None,
            cycles: 0,
            cycle_started: now,
            last_cycle: Duration::ZERO,
        };
        carousel.reschedule(now, schedule, database);
        carousel
    }

    pub(super) fn reschedule(&mut self, now: Time, schedule: &Schedule, database: &Database) {
        let mut members = vec![Vec::new(); schedule.disks().len()];
        if members.len() > 1 {
            for (key, row) in database.rows().iter() {
                let disk = schedule.disk_of(key);
                if disk != schedule.slowest() {
                    members[disk].push((key.clone(), row.clone()));
                }
            }
        }
        let disk = |rows| Disk {
            rows: Table::new(rows),
            cursor: Edge::start(),
            done: 0,
            turns: 0,
            aired_bytes: 0,
        };
        self.disks = members.into_iter().map(disk).collect();
        self.rotation = Rotation::new(schedule.disks().iter().map(|disk| disk.speed));
        self.adaptive = Recent::new(schedule);
        self.cycle_started = now;
    }

    /// Brings the faster disks up to date with a commit that is about to be reported.
    pub(super) fn update(&mut self, now: Time, schedule: &Schedule, commit: &Accepted) {
        if self.disks.len() == 1 {
            return;
        }
        let version = commit.receipt.point.timestamp;
        for Write { key, value } in &commit.writes {
            let row = value.clone().map(|value| Stored { version, value });
            let home = schedule.disk_of(key);
            if home != schedule.slowest() {
                self.disks[home].rows.set(key, row.clone());
            }
            if let Some(recent) = &mut self.adaptive {
                recent.touch(now, key, row, &mut self.disks[recent.disk].rows);
            }
        }
    }

    /// The earliest time for the next page. A short cycle is stretched evenly, so that each disk keeps its speed.
    pub(super) fn next_page_at(&self, schedule: &Schedule) -> Time {
        self.cycle_started + schedule.min_cycle.mul_f64(self.rotation.progress())
    }

    /// Airs the next page, if its disk has one. Returns whether that ends a cycle.
    pub(super) fn queue_next_page(
        &mut self,
        now: Time,
        schedule: &Schedule,
        database: &Database,
        stamp: Stamp,
        queue: &mut LaneQueue,
    ) -> bool {
        if let Some(recent) = &mut self.adaptive {
            recent.expire(now, &mut self.disks[recent.disk].rows);
        }
        let index = self.rotation.next_disk();
        let is_slowest = index == schedule.slowest();
        let total = self.weight(schedule, database, index);
        let disk = &mut self.disks[index];

        let rest = disk.cursor.clone()..Edge::End;
        let page = Page {
            stamp,
            disk: index as u8,
            speed: schedule.disks()[index].speed as u16,
            range: is_slowest.then(|| rest.clone()),
            deleted: database.deleted(),
            rows: Vec::with_capacity(USUAL_ROWS),
        };
        let packer = &mut queue.packer;
        if packer.room() < packer.capacity() / 4 {
            packer.close();
        }
        let (room, capacity) = (packer.room(), packer.capacity());
        let cut = if is_slowest {
            let is_own = |key: &[u8]| schedule.disk_of(key) == index;
            Cut::new(page, database.rows().range(&rest), is_own, room, capacity)
        } else {
            Cut::new(page, disk.rows.range(&rest), |_| true, room, capacity)
        };

        disk.done += cut.weight;
        let next = cut.next.clone();
        if is_slowest || !cut.page.rows.is_empty() {
            disk.aired_bytes += air(cut.page, cut.large, queue) as u64;
        }
        if let Some(next) = next {
            disk.cursor = next;
            self.rotation.advance(index, disk.done, total);
            return false;
        }
        (disk.cursor, disk.done) = (Edge::start(), 0);
        disk.turns += 1;
        let cycle_ended = self.rotation.finish_turn(index);
        if cycle_ended {
            self.cycles += 1;
            self.last_cycle = now.since(self.cycle_started).max(schedule.min_cycle);
            self.cycle_started = self.cycle_started + self.last_cycle;
        }
        cycle_ended
    }

    /// The first page of a range, with every value in it.
    pub(super) fn pull(
        &mut self,
        now: Time,
        schedule: &Schedule,
        database: &Database,
        stamp: Stamp,
        range: &KeyRange,
    ) -> Page {
        let disk = schedule.disk_of(range.start.bytes());
        let page = Page {
            stamp,
            disk: disk as u8,
            speed: schedule.disks()[disk].speed as u16,
            range: Some(range.clone()),
            deleted: database.deleted(),
            rows: Vec::new(),
        };
        let page = Cut::new(page, database.rows().range(range), |_| true, PULL_BYTES, usize::MAX)
            .page
            .cloned();
        // A scan says nothing about which keys are in demand.
        if let (Some(recent), [row]) = (&mut self.adaptive, &page.rows[..]) {
            let stored = row.value.clone().map(|value| Stored { version: row.version, value });
            recent.touch(now, &row.key, stored, &mut self.disks[recent.disk].rows);
        }
        page
    }

    /// The disks other than the slowest and the adaptive one.
    fn faster(&self) -> impl Iterator<Item = &Table> {
        let adaptive = self.adaptive.as_ref().map(|recent| recent.disk);
        self.disks
            .iter()
            .enumerate()
            .filter(move |(i, _)| Some(*i) != adaptive)
            .map(|(_, d)| &d.rows)
    }

    /// The weight of one turn of a disk. The slowest only names the keys of the others.
    fn weight(&self, schedule: &Schedule, database: &Database, disk: usize) -> u64 {
        if disk == schedule.slowest() {
            database.rows().bytes() - self.faster().map(Table::value_bytes).sum::<u64>()
        } else {
            self.disks[disk].rows.bytes()
        }
    }

    pub(super) fn notice(&self, schedule: &Schedule, database: &Database) -> Notice {
        let on_slowest = database.rows().len() - self.faster().map(Table::len).sum::<u64>();
        let disks = schedule.disks().iter().zip(&self.disks).enumerate();
        let disks = disks.map(|(index, (plan, disk))| DiskNotice {
            name: plan.name.clone(),
            speed: plan.speed,
            keys: if index == schedule.slowest() { on_slowest } else { disk.rows.len() },
            turns: disk.turns,
            aired_bytes: disk.aired_bytes,
        });
        Notice {
            rate_bps: schedule.rate_bps,
            cycles: self.cycles,
            cycle_us: self.last_cycle.as_micros() as u64,
            disks: disks.collect(),
        }
    }
}

/// Queues a page and the large value that it names, and returns their length.
fn air(page: Page<&Blob>, large: Option<Value>, queue: &mut LaneQueue) -> usize {
    let position = page.stamp.position;
    let page = page.encode();
    queue.push(&page, position);
    match large {
        // The next page may share the datagram in which the value ends.
        Some(value) => {
            let value = Message::Value(value).encode();
            queue.push(&value, position);
            page.len() + value.len()
        }
        None => {
            queue.packer.close();
            page.len()
        }
    }
}
