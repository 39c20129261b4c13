//! The cycle that a schedule gives for known keys, and how long their readers wait.

use bdisk_text::Error;

use crate::workload::{Item, Weight, Workload};
use crate::{Rotation, Schedule};

/// A longer cycle is not walked. The gaps between a key's airings differ from even ones by less
/// than a slot for each other disk, so beyond this length taking them as even is off by under 0.03%.
const MAX_WALKED_SLOTS: u64 = 1 << 22;

/// One cycle of a schedule over the keys of some weights. It is generated, never stored.
///
/// Each disk airs its keys in key order, and the adaptive disk counts as empty.
#[derive(Debug)]
pub struct Program<'a> {
    disks: Vec<Loaded<'a>>,
    has_sizes: bool,
}

#[derive(Debug)]
struct Loaded<'a> {
    speed: u32,
    items: Vec<Item<'a>>,
}

/// One airing of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Slot<'a> {
    /// An index into [`Schedule::disks`].
    pub disk: usize,
    /// The key.
    pub key: &'a [u8],
}

/// What one disk carries.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct DiskLoad {
    /// How many of the weighted keys it holds.
    pub keys: usize,
    /// Its share of the reads, from 0 to 1.
    pub read_share: f64,
    /// Its share of the cycle, from 0 to 1: of the bytes if sizes are known, else of the slots.
    pub air_share: f64,
}

/// How long a read that comes at a random moment waits, on average, for its key to begin.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Waits {
    /// Under this program.
    pub mean_wait: f64,
    /// Under a program that airs every key once.
    pub flat_wait: f64,
    /// No program waits less: (Σ √(share of reads × size))² / 2.
    pub lower_bound: f64,
    /// The length of this program's cycle, in the same unit.
    pub cycle: f64,
}

/// The length of an item on the air.
type Measure = fn(&Item) -> u64;

const SLOTS: Measure = |_| 1;
const SIZE: Measure = |item| item.size;

impl Loaded<'_> {
    fn turn_length(&self, measure: Measure) -> u64 {
        self.items.iter().map(measure).sum()
    }

    fn cycle_length(&self, measure: Measure) -> f64 {
        f64::from(self.speed) * self.turn_length(measure) as f64
    }

    fn read_share(&self) -> f64 {
        // An empty `sum` is -0.0, which prints with its sign.
        self.items.iter().fold(0.0, |sum, item| sum + item.share)
    }
}

impl<'a> Program<'a> {
    /// Puts the keys on their disks. Fails on a weight that is negative or not finite, and if none
    /// is above zero.
    pub fn new(schedule: &Schedule, weights: &'a [Weight]) -> Result<Self, Error> {
        let Workload { items, has_sizes } = Workload::new(weights)?;
        let empty = |disk: &crate::Disk| Loaded { speed: disk.speed, items: Vec::new() };
        let mut disks: Vec<_> = schedule.disks().iter().map(empty).collect();
        for item in items {
            disks[schedule.disk_of(item.key)].items.push(item);
        }
        Ok(Self { disks, has_sizes })
    }

    /// The length of the cycle at one key a slot.
    pub fn slot_count(&self) -> u64 {
        self.disks.iter().map(|disk| u64::from(disk.speed) * disk.items.len() as u64).sum()
    }

    /// The cycle, one key a slot.
    pub fn slots(&self) -> impl Iterator<Item = Slot<'a>> {
        self.walk(SLOTS).map(|(disk, index)| Slot { disk, key: self.disks[disk].items[index].key })
    }

    /// What each disk carries, in the order of [`Schedule::disks`].
    pub fn loads(&self) -> Vec<DiskLoad> {
        let cycle = self.cycle_length(SIZE);
        let load = |disk: &Loaded| DiskLoad {
            keys: disk.items.len(),
            read_share: disk.read_share(),
            air_share: disk.cycle_length(SIZE) / cycle,
        };
        self.disks.iter().map(load).collect()
    }

    /// The waits in slots, as if all keys had one size.
    pub fn waits(&self) -> Waits {
        self.waits_in(SLOTS)
    }

    /// The waits in bytes of page entries, if the weights have sizes.
    pub fn byte_waits(&self) -> Option<Waits> {
        self.has_sizes.then(|| self.waits_in(SIZE))
    }

    fn cycle_length(&self, measure: Measure) -> f64 {
        self.disks.iter().map(|disk| disk.cycle_length(measure)).sum()
    }

    fn waits_in(&self, measure: Measure) -> Waits {
        let items = || self.disks.iter().flat_map(|disk| &disk.items);
        let roots: f64 = items().map(|item| (item.share * measure(item) as f64).sqrt()).sum();
        let walkable = self.slot_count() <= MAX_WALKED_SLOTS;
        Waits {
            mean_wait: if walkable { self.walked_wait(measure) } else { self.even_wait(measure) },
            flat_wait: items().map(measure).sum::<u64>() as f64 / 2.0,
            lower_bound: roots * roots / 2.0,
            cycle: self.cycle_length(measure),
        }
    }

    /// A read falls in a gap between two airings of its key with probability `gap / cycle`, and
    /// then waits half of it.
    fn walked_wait(&self, measure: Measure) -> f64 {
        let cycle = self.cycle_length(measure);
        let mut first_and_last: Vec<Vec<(f64, f64)>> = vec![Vec::new(); self.disks.len()];
        let (mut now, mut squares) = (0.0, 0.0);
        for (disk, index) in self.walk(measure) {
            let item = &self.disks[disk].items[index];
            match first_and_last[disk].get_mut(index) {
                Some((_, last)) => {
                    squares += item.share * f64::powi(now - *last, 2);
                    *last = now;
                }
                None => first_and_last[disk].push((now, now)),
            }
            now += measure(item) as f64;
        }
        let items = self.disks.iter().flat_map(|disk| &disk.items);
        for (item, (first, last)) in items.zip(first_and_last.into_iter().flatten()) {
            squares += item.share * (cycle - last + first).powi(2);
        }
        squares / (2.0 * cycle)
    }

    fn even_wait(&self, measure: Measure) -> f64 {
        let cycles: f64 = self.disks.iter().map(|d| d.read_share() / f64::from(d.speed)).sum();
        cycles * self.cycle_length(measure) / 2.0
    }

    /// Drives a [`Rotation`] through one cycle as the server does, giving disk and item indexes.
    fn walk(&self, measure: Measure) -> impl Iterator<Item = (usize, usize)> {
        let mut rotation = Rotation::new(self.disks.iter().map(|disk| disk.speed));
        let totals: Vec<_> = self.disks.iter().map(|disk| disk.turn_length(measure)).collect();
        let mut cursors = vec![(0, 0); self.disks.len()];
        let mut complete = false;
        let step = move || {
            if complete {
                return None;
            }
            let disk = rotation.next_disk();
            let (index, done) = cursors[disk];
            let item = self.disks[disk].items.get(index);
            let done = done + item.map_or(0, measure);
            if done < totals[disk] {
                cursors[disk] = (index + 1, done);
                rotation.advance(disk, done, totals[disk]);
            } else {
                cursors[disk] = (0, 0);
                complete = rotation.finish_turn(disk);
            }
            Some(item.map(|_| (disk, index)))
        };
        std::iter::from_fn(step).flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn even_gaps_are_a_close_stand_in_for_the_walk() {
        let schedule = "disk = [{ speed = 97, prefixes = ['1'] }, { speed = 89, prefixes = ['2'] }, \
                        { speed = 83 }]";
        let weight =
            |n: u32| Weight { key: n.to_string().into(), weight: n.into(), value_bytes: Some(n) };
        let weights: Vec<_> = (0..500).map(weight).collect();
        let program = Program::new(&Schedule::parse(schedule).unwrap(), &weights).unwrap();
        for measure in [SLOTS, SIZE] {
            let ratio = program.walked_wait(measure) / program.even_wait(measure);
            assert!((1.0..1.0003).contains(&ratio), "{ratio}");
        }
    }
}
