//! A listen-only mirror at 10% loss, with a blackout of 200 ms every 5 s.

use bdisk_sim::world::{Link, START};

use crate::harness::{Cell, key, ms};

/// An optimised build runs the full size, and `--nocapture` shows its figures.
#[test]
fn a_listener_converges_and_stays_fresh() {
    let (rate, keys, commit_every_ms, seconds) = match cfg!(debug_assertions) {
        true => ("2mbit", 2000, 20, 16),
        false => ("100mbit", 100_000, 1, 120),
    };
    let mut cell = Cell::new(&format!("rate = {rate:?}"), keys);
    let mirror = cell.add_mirror(false, Link { latency: ms(1), loss: 0.1, ..Link::default() });
    let mut rng = fastrand::Rng::with_seed(0);
    let (mut loaded_after, mut ages) = (None, Vec::new());
    for millis in 0..seconds * 1000 {
        if millis % 5000 == 500 {
            cell.world.link(mirror).deaf_until = cell.world.now() + ms(200);
        }
        if millis % commit_every_ms == 0 {
            cell.put(key(rng.usize(..keys)), vec![rng.u8(..); 100]);
        }
        cell.run(ms(1));
        let stats = cell.stats(mirror);
        if stats.complete {
            loaded_after.get_or_insert(cell.world.now().since(START));
        }
        ages.extend(stats.age_ms.filter(|_| loaded_after.is_some()));
    }
    let loaded_after = loaded_after.expect("the mirror loads");
    ages.sort_unstable();
    let [median, p99, oldest] = [50, 99, 100].map(|p| ages[(ages.len() - 1) * p / 100]);
    println!("loaded after {loaded_after:?}; age in ms: median {median}, 99% {p99}, most {oldest}");
    assert!(loaded_after < ms(seconds * 1000 / 2));
    assert!(p99 < 1000);

    cell.run(ms(2000));
    assert!(cell.is_current(mirror));
    assert_eq!((cell.unanswered(), cell.stats(mirror).reloads), (0, 0));
}
