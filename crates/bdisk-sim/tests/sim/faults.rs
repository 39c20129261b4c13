//! A quick slice of `bdisk sim faults`.

use bdisk_sim::faults::{Tally, run, sweep};
use bdisk_txn::Protocol;

#[test]
fn the_first_seeds_pass_and_reach_the_rare_paths() {
    let mut total = Tally::default();
    let verdict = sweep(Protocol::Pvto, 0..40, |result| result.map(|tally| total.add(&tally)));
    assert_eq!(verdict, Ok(()));
    let Tally { committed_locally, unknown, dated_back, duplicates, reloads, catch_ups, .. } =
        total;
    assert!(
        ![committed_locally, unknown, dated_back, duplicates, reloads, catch_ups].contains(&0),
        "{total:?}"
    );
    assert!(total.moves > 0 && total.changes_of_leader > 0, "{total:?}");
    let Tally { offline_committed, offline_refused, steps_rerun, leases, .. } = total;
    assert!(![offline_committed, offline_refused, steps_rerun, leases].contains(&0), "{total:?}");
}

#[test]
fn a_few_seeds_pass_under_every_protocol() {
    for protocol in Protocol::ALL {
        assert_eq!(sweep(protocol, 0..6, |result| result.map(drop)), Ok(()), "{protocol:?}");
    }
}

#[test]
fn no_legal_load_makes_an_agent_stale_or_starves_a_writer() {
    (0..12).for_each(|number| _ = run(Protocol::Pvto, 50 * number + 49).unwrap());
}

#[test]
fn a_seed_repeats_itself() {
    let results = || [1, 2, 3].map(|seed| run(Protocol::Pvto, seed));
    let first = results();
    assert_eq!(first, results());
    assert_ne!(first[0], first[1]);
}
