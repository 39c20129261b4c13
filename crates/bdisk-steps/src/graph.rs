//! The order among steps.

use bdisk_wire::limits::STEPS;
use bdisk_wire::offline::{Cause, Failure, Ran, Step};

use crate::execution::invalid;
use crate::{Changes, changes, reads_any};

/// Puts every step behind those that it is `after`, and otherwise keeps their order.
pub fn sort(mut steps: Vec<Step>) -> Result<Vec<Step>, Failure> {
    if steps.len() > STEPS {
        return Err(Failure::new(Cause::Invalid, "a transaction has up to 100 steps; split it"));
    }
    let mut sorted = Vec::new();
    while let Some(first) = steps.first() {
        let is_ready = |step: &Step| !steps.iter().any(|other| step.after.contains(&other.name));
        let circle = || invalid(first, "its `after` leads in a circle; remove one link");
        let next = steps.iter().position(is_ready).ok_or_else(circle)?;
        sorted.push(steps.remove(next));
    }
    Ok(sorted)
}

/// For each step, whether it is among `names`, or is after or read the writes of one that derives from those.
pub fn derived(steps: &[Ran], names: &[String]) -> Vec<bool> {
    let mut names = names.to_vec();
    let mut tainted = Changes::new();
    let judge = |ran: &Ran| {
        let Step { name, after, .. } = &ran.step;
        let is_derived = names.contains(name)
            || after.iter().any(|input| names.contains(input))
            || reads_any(ran, &tainted);
        if is_derived {
            names.push(name.clone());
            tainted.extend(changes([ran]));
        } else {
            ran.writes.iter().for_each(|write| _ = tainted.remove(&write.key));
        }
        is_derived
    };
    steps.iter().map(judge).collect()
}
