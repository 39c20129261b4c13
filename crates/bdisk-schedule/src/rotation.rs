//! Which disk airs next.
//!
//! The textbook cuts every disk into chunks by the least common multiple of the speeds, which is
//! 716,539 for 97:89:83, and must start over when a disk changes size. Here each disk only keeps
//! its position in the cycle, `(turn + done / total) / speed`, and the one furthest behind airs
//! next. Where the chunks come out even, that is the same program.

use std::cmp::Ordering;

use crate::MAX_SPEED;

/// With this many steps a turn and 2¹⁰ turns, a position's terms fit 64 bits and products 128.
const MAX_STEPS: u64 = 1 << 53;

/// Interleaves disks so that each turns evenly at its speed, while their sizes change.
///
/// Ask for the [`next_disk`](Self::next_disk), air a page of it, then call
/// [`advance`](Self::advance), or [`finish_turn`](Self::finish_turn) if that was its last page or it
/// has none. Both panic on a disk that the rotation does not have.
#[derive(Clone, Debug)]
pub struct Rotation {
    disks: Vec<Spin>,
}

#[derive(Clone, Debug)]
struct Spin {
    speed: u64,
    /// Finished in this cycle. At `speed`, the disk waits for the others.
    turns: u64,
    /// Of the current turn; below one.
    aired: Fraction,
}

#[derive(Clone, Copy, Debug)]
struct Fraction {
    above: u64,
    below: u64,
}

impl Fraction {
    const ZERO: Self = Self { above: 0, below: 1 };
    const ALMOST_ONE: Self = Self { above: MAX_STEPS - 1, below: MAX_STEPS };

    /// `done / total`, kept below one.
    fn of_turn(done: u64, total: u64) -> Self {
        let scale = total.div_ceil(MAX_STEPS).max(1);
        let (above, below) = (done / scale, total / scale);
        if above < below { Self { above, below } } else { Self::ALMOST_ONE }
    }

    fn compare(self, other: Self) -> Ordering {
        let product = |a, b| u128::from(a) * u128::from(b);
        product(self.above, other.below).cmp(&product(other.above, self.below))
    }
}

impl Spin {
    fn position(&self) -> Fraction {
        let Fraction { above, below } = self.aired;
        Fraction { above: self.turns * below + above, below: self.speed * below }
    }
}

impl Rotation {
    /// Starts a cycle. Speeds are clamped to what a schedule allows.
    pub fn new(speeds: impl IntoIterator<Item = u32>) -> Self {
        let spin = |speed: u32| Spin {
            speed: speed.clamp(1, MAX_SPEED).into(),
            turns: 0,
            aired: Fraction::ZERO,
        };
        Self { disks: speeds.into_iter().map(spin).collect() }
    }

    /// The disk that is furthest behind. Ties go to the faster disk, then to the earlier one.
    pub fn next_disk(&self) -> usize {
        let order =
            |a: &Spin, b: &Spin| a.position().compare(b.position()).then(b.speed.cmp(&a.speed));
        self.disks.iter().enumerate().min_by(|a, b| order(a.1, b.1)).map_or(0, |(index, _)| index)
    }

    /// The part of the cycle that every disk has behind it, from 0 to 1.
    pub fn progress(&self) -> f64 {
        let Fraction { above, below } = self.disks[self.next_disk()].position();
        above as f64 / below as f64
    }

    /// Notes that `done` of the `total` pages or bytes of this disk's turn are aired.
    ///
    /// `total` may change as keys come and go, and `done` may exceed it: the disk neither moves
    /// back nor leaves its turn.
    pub fn advance(&mut self, disk: usize, done: u64, total: u64) {
        let spin = &mut self.disks[disk];
        let aired = Fraction::of_turn(done, total);
        if aired.compare(spin.aired).is_gt() {
            spin.aired = aired;
        }
    }

    /// Ends this disk's turn. Returns whether that completes a cycle, in which case the next begins.
    pub fn finish_turn(&mut self, disk: usize) -> bool {
        let spin = &mut self.disks[disk];
        spin.turns = spin.speed.min(spin.turns + 1);
        spin.aired = Fraction::ZERO;
        let complete = self.disks.iter().all(|spin| spin.turns == spin.speed);
        if complete {
            for spin in &mut self.disks {
                (spin.turns, spin.aired) = (0, Fraction::ZERO);
            }
        }
        complete
    }
}
