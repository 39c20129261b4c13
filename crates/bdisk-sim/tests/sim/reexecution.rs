//! A quick slice of `bdisk sim reexecution`.

use std::time::Duration;

use bdisk_sim::reexecution::{Strategy, run};

#[test]
fn reexecution_commits_more_than_validation_and_leases_commit_all() {
    let [validation, reexecution, leases] =
        Strategy::ALL.map(|strategy| run(strategy, Duration::from_secs(2), 1, 0));
    assert!(validation.commit_rate < reexecution.commit_rate, "{validation:?} {reexecution:?}");
    assert!(reexecution.steps_rerun > 0.0);
    assert_eq!((leases.transactions, leases.commit_rate, leases.steps_rerun), (20, 1.0, 0.0));
    assert!(leases.writes_blocked > 0.0 && reexecution.writes_blocked == 0.0);
}
