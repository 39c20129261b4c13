//! From how often keys are read to a schedule.
//!
//! The least mean wait comes from airing each key at a rate proportional to the square root of its
//! *heat*: its share of the reads divided by its size. The planner sorts the keys by heat, and cuts
//! that order into disks whose speeds are the nearest rungs of a ladder.

use std::fmt::{self, Display};
use std::ops::Range;

use bdisk_text::Error;
use bdisk_text::units::format_size;

use crate::disks::MAX_KEY_BYTES;
use crate::schedule::{MAX_FILE_BYTES, VERSION};
pub use crate::workload::Weight;
use crate::workload::{Item, Workload};

/// A coarse ladder for few disks, and a fine one for when that wastes too much.
const LADDERS: [&[u32]; 2] = [
    &[1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024],
    &[1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024],
];
/// How much longer than under the best cut readers may wait, to save disks and shorten the cycle.
const TOLERANCE: f64 = 1.02;
const SCALES_PER_DOUBLING: f64 = 8.0;

/// Plans disks for these weights, and returns the text of a commented schedule file.
///
/// Keys that are not in `weights`, and those that a file cannot list (not UTF-8, empty or too
/// long), go on the slowest disk. Fails on a weight that is negative or not finite, and if none is
/// above zero.
pub fn plan(weights: &[Weight]) -> Result<String, Error> {
    let ranking = Ranking::new(Workload::new(weights)?);
    let text = Plan { cut: ranking.best_cut(), ranking: &ranking }.to_string();
    if text.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::new(format!(
            "the schedule would be larger than {}; leave the least read keys out of the weights",
            format_size(MAX_FILE_BYTES)
        )));
    }
    Ok(text)
}

fn listable(key: &[u8]) -> Option<&str> {
    str::from_utf8(key).ok().filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()))
}

fn heat(item: &Item) -> f64 {
    item.share / item.size as f64
}

/// The keys that cannot leave the slowest disk, then the others from cold to hot.
struct Ranking<'a> {
    items: Vec<Item<'a>>,
    unlistable: usize,
    /// The share of reads and the size of all items before each index.
    sums: Vec<(f64, f64)>,
}

/// A run of the ranking that makes one disk.
struct Tier {
    speed: u32,
    ranks: Range<usize>,
    share: f64,
    size: f64,
}

/// One way to divide the ranking into disks, slowest first. There is at least one.
struct Cut(Vec<Tier>);

impl Tier {
    fn air(&self) -> f64 {
        f64::from(self.speed) * self.size
    }
}

impl Cut {
    fn cycle(&self) -> f64 {
        self.0.iter().map(Tier::air).sum()
    }

    fn slowest_turn(&self) -> f64 {
        self.cycle() / f64::from(self.0[0].speed)
    }

    fn mean_wait(&self) -> f64 {
        let cycles: f64 = self.0.iter().map(|tier| tier.share / f64::from(tier.speed)).sum();
        cycles * self.cycle() / 2.0
    }
}

impl<'a> Ranking<'a> {
    fn new(workload: Workload<'a>) -> Self {
        let (mut ranked, mut items): (Vec<_>, Vec<_>) =
            workload.items.into_iter().partition(|item| listable(item.key).is_some());
        let unlistable = items.len();
        ranked.sort_by(|a, b| heat(a).total_cmp(&heat(b)));
        items.append(&mut ranked);

        let mut sum = (0.0, 0.0);
        let mut sums = vec![sum];
        for item in &items {
            sum = (sum.0 + item.share, sum.1 + item.size as f64);
            sums.push(sum);
        }
        Self { items, unlistable, sums }
    }

    fn tier(&self, speed: u32, ranks: Range<usize>) -> Tier {
        let (before, after) = (self.sums[ranks.start], self.sums[ranks.end]);
        Tier { speed, ranks, share: after.0 - before.0, size: after.1 - before.1 }
    }

    fn flat(&self) -> Cut {
        Cut(vec![self.tier(1, 0..self.items.len())])
    }

    /// The simplest of the cuts that wait about as little as the best one.
    fn best_cut(&self) -> Cut {
        let ladders_at = |scale| LADDERS.map(|ladder| self.cut(ladder, scale));
        let cuts: Vec<_> = self.scales().flat_map(ladders_at).collect();
        let least = cuts.iter().map(Cut::mean_wait).fold(self.flat().mean_wait(), f64::min);
        cuts.into_iter()
            .filter(|cut| cut.mean_wait() <= least * TOLERANCE)
            .min_by(|a, b| {
                a.0.len().cmp(&b.0.len()).then(a.slowest_turn().total_cmp(&b.slowest_turn()))
            })
            .unwrap_or_else(|| self.flat())
    }

    /// The heats worth trying as that of speed 1: from the hottest key's to below the coldest's.
    fn scales(&self) -> impl Iterator<Item = f64> {
        let heats = || self.items.iter().map(heat).filter(|&heat| heat > 0.0);
        let top = heats().fold(0.0, f64::max).log2();
        // Far enough below for the coldest key to reach the top rung, leaving unread ones behind.
        let bottom = heats().fold(1.0, f64::min).log2() - 20.0;
        let steps = ((top - bottom) * SCALES_PER_DOUBLING) as u32;
        (0..=steps).map(move |step| (top - f64::from(step) / SCALES_PER_DOUBLING).exp2())
    }

    /// A key's ideal speed is √(heat / scale), and two rungs cost the same at their geometric mean.
    fn cut(&self, ladder: &[u32], scale: f64) -> Cut {
        let ranked = &self.items[self.unlistable..];
        let mut tiers = Vec::new();
        let mut start = 0;
        for (rung, &speed) in ladder.iter().enumerate() {
            let limit =
                ladder.get(rung + 1).map_or(f64::INFINITY, |&up| scale * f64::from(speed * up));
            let end = self.unlistable + ranked.partition_point(|item| heat(item) <= limit);
            if start < end {
                tiers.push(self.tier(speed, start..end));
                start = end;
            }
        }
        let divisor = tiers.iter().map(|tier| tier.speed).fold(0, greatest_common_divisor);
        tiers.iter_mut().for_each(|tier| tier.speed /= divisor);
        Cut(tiers)
    }
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// Displays as the schedule file.
struct Plan<'a> {
    ranking: &'a Ranking<'a>,
    cut: Cut,
}

impl Plan<'_> {
    fn header(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flat = self.ranking.flat();
        let wait = self.cut.mean_wait() / flat.mean_wait();
        let turn = self.cut.slowest_turn() / flat.slowest_turn();
        writeln!(f, "# Planned by `bdisk schedule plan`. Keys: {}.", self.ranking.items.len())?;
        writeln!(
            f,
            "# Compared with one flat disk, a read waits {wait:.2} times as long on average,"
        )?;
        writeln!(f, "# and a new mirror, which needs every key, {turn:.2} times as long.")?;
        if self.ranking.unlistable > 0 {
            let count = self.ranking.unlistable;
            writeln!(f, "# Keys that a schedule cannot list stay on the slowest disk: {count}.")?;
        }
        writeln!(f, "\nversion = {VERSION}")?;
        writeln!(f, "# Other settings, such as `rate`, go here, above the first disk.")
    }

    fn disk(&self, f: &mut fmt::Formatter<'_>, tier: &Tier) -> fmt::Result {
        let (count, speed) = (tier.ranks.len(), tier.speed);
        let (reads, air) = (100.0 * tier.share, 100.0 * tier.air() / self.cut.cycle());
        writeln!(f, "\n# {reads:.1}% of the reads in {air:.1}% of the cycle. Keys: {count}.")?;
        if tier.ranks.start == 0 {
            writeln!(f, "# It lists none, so it also holds the keys that had no weight.")?;
            return writeln!(f, "[[disk]]\nname = \"rest\"\nspeed = {speed}");
        }
        writeln!(f, "[[disk]]\nname = \"x{speed}\"\nspeed = {speed}\nkeys = [")?;
        let items = &self.ranking.items[tier.ranks.clone()];
        let mut keys: Vec<_> = items.iter().filter_map(|item| listable(item.key)).collect();
        keys.sort_unstable();
        for key in keys {
            writeln!(f, "  {},", toml::Value::from(key))?;
        }
        writeln!(f, "]")
    }
}

impl Display for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.header(f)?;
        self.cut.0.iter().rev().try_for_each(|tier| self.disk(f, tier))
    }
}
