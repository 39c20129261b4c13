//! Reports that are lost for good cost an agent what has changed, and its old copy is read meanwhile.

use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Config, Event, Mode};
use bdisk_sim::world::{AgentId, Link};
use bdisk_wire::{Blob, Span};

use crate::harness::{Cell, key, ms};

const SCHEDULE: &str = "rate = '1mbit'";
/// A cycle takes about 7 s.
const KEYS: usize = 5000;
const CYCLE: Duration = Duration::from_secs(8);

fn loaded(cell: &mut Cell, mirrors: &[&str]) -> AgentId {
    let mut config = Config::default();
    config.mirrors = mirrors.iter().map(|&prefix| prefix.into()).collect();
    (config.has_uplink, config.max_age) = (false, None);
    let agent = cell.world.add_agent(config, Link::default());
    cell.run(CYCLE);
    agent
}

/// Changes, deletes and adds a key while the agent is deaf, and runs until it hears again.
fn miss_a_commit(
    cell: &mut Cell,
    agent: AgentId,
    gap: Duration,
    meanwhile: impl FnOnce(&mut Cell),
) {
    let until = cell.world.now() + gap;
    cell.world.link(agent).deaf_until = until;
    cell.write([(key(1), Some("new".into())), (key(2), None), (key(KEYS), Some("added".into()))]);
    cell.run(ms(200));
    meanwhile(cell);
    cell.run(until.since(cell.world.now()));
}

fn assert_catches_up(cell: &mut Cell, agent: AgentId) {
    assert!(!cell.is_current(agent));
    cell.run(CYCLE / 12);
    let stats = cell.stats(agent);
    assert_eq!((stats.catch_ups, stats.reloads), (1, 0));
    assert!(cell.is_current(agent));
}

/// The value of a key in a snapshot, and its age.
fn read(cell: &mut Cell, agent: AgentId, key: Blob) -> Option<(Vec<u8>, Duration)> {
    let (core, now) = cell.world.act(agent);
    let txn = core.handle_begin(Mode::Snapshot);
    let read = core.poll_read(now, txn, &Span::Key(key));
    core.handle_end(now, txn);
    let Poll::Ready(Ok(entries)) = read else { panic!("the read waits or fails") };
    entries.first().map(|entry| (entry.value().to_vec(), entry.age()))
}

#[test]
fn a_listener_is_right_again_soon_after_seconds_or_minutes() {
    for gap in [20, 600].map(Duration::from_secs) {
        let mut cell = Cell::new(SCHEDULE, KEYS);
        let agent = loaded(&mut cell, &[""]);
        miss_a_commit(&mut cell, agent, gap, |_| {});
        assert_catches_up(&mut cell, agent);
    }
}

#[test]
fn the_windows_reach_across_a_crash() {
    let mut cell = Cell::new(SCHEDULE, KEYS);
    let agent = loaded(&mut cell, &[""]);
    miss_a_commit(&mut cell, agent, ms(2000), |cell| {
        cell.world.crash_server(false);
        cell.world.start_server();
    });
    assert_catches_up(&mut cell, agent);
}

#[test]
fn a_watch_gets_the_difference_as_one_change_set() {
    let mut cell = Cell::new(SCHEDULE, KEYS);
    let agent = loaded(&mut cell, &[""]);
    let (core, now) = cell.world.act(agent);
    let watch = core.handle_watch("".into()).unwrap();
    assert!(core.poll_watch(now, watch).is_ready());
    miss_a_commit(&mut cell, agent, ms(6000), |cell| cell.put(key(3), vec![3]));
    assert_catches_up(&mut cell, agent);

    let (core, now) = cell.world.act(agent);
    let Poll::Ready(Event::Changes(changes)) = core.poll_watch(now, watch) else { panic!() };
    let values: Vec<_> = changes.iter().map(|change| change.value()).collect();
    assert_eq!(values, [Some(&b"new"[..]), None, Some(&[3]), Some(b"added")]);
    assert!(core.poll_watch(now, watch).is_pending());
}

#[test]
fn a_cache_keeps_its_keys() {
    let mut cell = Cell::new(SCHEDULE, KEYS);
    let agent = loaded(&mut cell, &[]);
    for number in 0..3 {
        let (core, now) = cell.world.act(agent);
        let txn = core.handle_begin(Mode::Snapshot);
        assert!(core.poll_read(now, txn, &Span::Key(key(number))).is_pending());
    }
    cell.run(CYCLE);
    miss_a_commit(&mut cell, agent, ms(6000), |_| {});
    cell.run(CYCLE / 12);
    let values = [0, 1, 2].map(|n| read(&mut cell, agent, key(n)).map(|(value, _)| value));
    assert_eq!(values, [Some(vec![0; 100]), Some(b"new".into()), None]);
    assert_eq!(cell.stats(agent).catch_ups, 1);
}

#[test]
fn past_the_windows_the_old_copy_is_read_with_its_true_age_until_the_new_one_is_whole() {
    let mut cell = Cell::new(&format!("{SCHEDULE}\ncatch_up = 0"), KEYS);
    let agent = loaded(&mut cell, &[""]);
    let left_at = cell.world.now();
    miss_a_commit(&mut cell, agent, ms(6000), |_| {});
    while cell.stats(agent).reloads == 0 {
        for number in [1, 2] {
            let (value, age) = read(&mut cell, agent, key(number)).unwrap();
            assert!(value == [0; 100] && age >= cell.world.now().since(left_at));
        }
        assert!(cell.world.now().since(left_at) < ms(6000) + CYCLE);
        cell.run(ms(100));
    }
    assert!(cell.is_current(agent));
    assert_eq!(cell.status().window_bytes, 0);
}

#[test]
fn the_windows_cost_nothing_before_a_change_and_no_more_than_their_share_after_many() {
    let mut cell = Cell::new(&format!("{SCHEDULE}\ncatch_up = '8%'"), 4 * KEYS);
    cell.run(ms(2000));
    assert_eq!(cell.status().window_bytes, 0);
    (0..600).for_each(|number| cell.put(key(number), vec![1; 100]));
    cell.run(ms(10_000));
    let before = cell.status().window_bytes;
    cell.run(ms(10_000));
    let aired = cell.status().window_bytes - before;
    assert!((10_000..=1_250_000 * 8 / 100).contains(&aired), "{aired}");
}

#[test]
fn a_crowd_that_asks_for_the_difference_costs_about_as_much_as_one_agent() {
    let [alone, crowd] = [1, 100].map(|count| {
        // The cycle is too short for windows that nobody has asked for.
        let mut cell = Cell::new("rate = '10mbit'\nrepeats = []", 1000);
        let mut config = Config::default();
        config.mirrors = vec!["key/00000".into()];
        let agents: Vec<_> =
            (0..count).map(|_| cell.world.add_agent(config.clone(), Link::default())).collect();
        for &agent in &agents {
            let (core, now) = cell.world.act(agent);
            core.handle_sync(now).unwrap();
        }
        cell.run(ms(1020));
        let until = cell.world.now() + ms(1500);
        agents.iter().for_each(|&agent| cell.world.link(agent).deaf_until = until);
        cell.write([(key(1), Some(vec![1; 500].into())), (key(2), None)]);
        cell.run(ms(1500));
        assert_eq!(cell.status().window_bytes, 0);
        cell.run(ms(3000));
        assert!(agents.iter().all(|&agent| cell.stats(agent).report == 1));
        cell.status().window_bytes
    });
    assert!(alone > 500 && crowd <= 2 * alone, "{alone} and {crowd}");
}

#[test]
fn an_agent_with_an_uplink_pulls_the_pages_that_do_not_arrive() {
    let mut cell = Cell::new(SCHEDULE, KEYS);
    let blocked = Link { drops_pages: true, ..Link::default() };
    let [served, puller] = [Link::default(), blocked].map(|link| cell.add_mirror(true, link));
    cell.run(CYCLE);
    assert!(cell.is_current(served) && cell.is_current(puller));
    assert_eq!((cell.stats(served).pulls, cell.stats(puller).pulls), (0, 3));
}

#[test]
fn a_window_reaches_back_past_the_earlier_writes_of_a_busy_key() {
    let mut cell = Cell::new(SCHEDULE, KEYS);
    let agent = loaded(&mut cell, &[""]);
    cell.world.link(agent).deaf_until = cell.world.now() + ms(6000);
    (0..3).for_each(|value| cell.put(key(0), vec![value]));
    cell.run(ms(6000));
    assert_catches_up(&mut cell, agent);
}

#[test]
fn a_large_value_can_be_read_throughout_a_reload() {
    let mut cell = Cell::new(&format!("{SCHEDULE}\ncatch_up = 0"), 10);
    [20, 21].into_iter().for_each(|number| cell.put(key(number), vec![0; 100_000]));
    let agent = loaded(&mut cell, &[""]);
    miss_a_commit(&mut cell, agent, ms(8000), |cell| cell.put(key(21), vec![1; 100_000]));
    for _ in 0..100 {
        assert!([20, 21].into_iter().all(|n| read(&mut cell, agent, key(n)).is_some()));
        cell.run(ms(50));
    }
    assert!(cell.is_current(agent));
}
