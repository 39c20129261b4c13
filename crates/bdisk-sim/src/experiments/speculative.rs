//! The baseline of MV-T's section 8.3: speculative locking with two versions of an object. It is not in the product.
//!
//! A transaction may use an object as soon as the last writer has made its after-image. Until that writer commits
//! it works on both images, and it commits only after that writer. The paper assumes that nothing aborts, so
//! transactions queue at all their objects as they begin. Each then depends only on earlier ones, and its times
//! follow from theirs.

use bdisk_wire::Time;
use fastrand::Rng;

use super::mvt_model::{OBJECTS, READ_TIME, Tally, WRITE_TIME, handoff, transaction, transmission};
use crate::world::queue::Queue;

#[derive(Clone, Copy, Default)]
struct Object {
    /// When the last writer has made its after-image, and the one before has committed.
    usable: Time,
    /// When the last writer commits.
    settled: Time,
}

pub(super) fn run(level: usize, write_probability: f64, mut rng: Rng, commits: u32) -> Tally {
    let mut objects = vec![Object::default(); OBJECTS];
    let mut tally = Tally::default();
    // The commits to come, each with how often its transaction waited.
    let mut ends = Queue::new(Time(0));
    let mut idle = level;
    while tally.commits < commits {
        for _ in 0..idle {
            let (end, blocks) = plan(ends.now(), &mut objects, write_probability, &mut rng);
            ends.push(end, blocks);
        }
        tally.blocks += ends.pop(Time(u64::MAX)).expect("a transaction is active");
        tally.commits += 1;
        // It has no state between commit and termination.
        tally.terminations += 1;
        idle = 1;
    }
    tally.elapsed = ends.now().since(Time(0));
    tally
}

/// Returns when a transaction that begins now commits, and how often it waits.
fn plan(now: Time, objects: &mut [Object], write_probability: f64, rng: &mut Rng) -> (Time, u32) {
    let ops = transaction(rng, write_probability);
    let (mut time, mut predecessors_end, mut blocks) = (now + handoff(rng), now, 0);
    for op in &ops {
        let object = &mut objects[op.object];
        blocks += u32::from(object.usable > time);
        time = time.max(object.usable);
        let images = if object.settled > time { 2 } else { 1 };
        time = time + images * (READ_TIME + transmission(rng));
        if op.writes {
            time = time + images * (WRITE_TIME + transmission(rng));
            object.usable = time.max(object.settled);
        }
        predecessors_end = predecessors_end.max(object.settled);
    }
    let end = time.max(predecessors_end);
    ops.iter().filter(|op| op.writes).for_each(|op| objects[op.object].settled = end);
    (end, blocks + u32::from(predecessors_end > time))
}
