//! A damaged store is served whole or refused unchanged, and its repair says truly what is lost.

mod history;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use tempfile::TempDir;

use self::history::*;
use super::*;
use crate::data_dir::DataDir;
use crate::repair::{Outcome, repair};
use crate::store::contract::{Home, test_contract};

const SECTOR: usize = 512;

impl Home for TempDir {
    type Store = Embedded;

    fn create(epoch: u64, last: Point, rows: Vec<(Blob, Stored)>) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Embedded::create(&dir.path().join("store"), epoch, last, rows.into_iter().map(Ok)).unwrap();
        dir
    }

    fn open(&self) -> Embedded {
        let (store, mark) = (self.path().join("store"), self.path().join("mark"));
        Embedded::open(&Files { store, mark }).unwrap()
    }
}

test_contract!(TempDir);

/// Asserts all that must hold of a directory that has `image`. Returns the repair, if it needed one.
#[track_caller]
fn served_or_repaired(history: &History, image: &Image, case: &str) -> Option<Outcome> {
    let dir = directory_with(image);
    let refusal = match open(dir.path()) {
        Ok(store) => {
            assert!(values_of(&store) == history.values(&[]), "{case}: other data is served");
            assert_eq!(store.start().unwrap().1.last, history.last, "{case}");
            drop(store);
            assert!(!repair(dir.path()).unwrap().repaired, "{case}: the start has done damage");
            return None;
        }
        Err(refusal) => refusal,
    };
    let remedy = format!("bdisk repair --data {}", dir.path().display());
    assert!(refusal.is_bad_input() && refusal.to_string().contains(&remedy), "{case}: {refusal}");
    assert!(image_of(dir.path()) == image_of(directory_with(image).path()), "{case}: changed");

    let outcome = repair(dir.path()).unwrap();
    let saved = image_of(outcome.saved.as_ref().expect(case));
    let mut damaged = image_of(directory_with(image).path());
    damaged.retain(|name, _| name.starts_with("store") || name == Path::new("mark"));
    assert!(damaged.iter().all(|(name, bytes)| saved[name] == *bytes), "{case}: not saved");
    assert!(outcome.epoch > history.number.epoch, "{case}");

    let (kept, expected) = (values_of(&open(dir.path()).unwrap()), history.values(&outcome.lost));
    for key in kept.keys().chain(expected.keys()).filter(|&key| kept.get(key) != expected.get(key))
    {
        let key = String::from_utf8(key.clone()).unwrap();
        let covers = |loss: &Loss| {
            matches!(loss, Loss::Keys { from, to }
                if from.iter().all(|from| *from <= key) && to.iter().all(|to| key <= *to))
        };
        assert!(outcome.lost.iter().any(covers), "{case}: {key} is lost in silence: {outcome}");
    }
    Some(outcome)
}

fn edited(image: &Image, name: impl AsRef<Path>, edit: impl FnOnce(&mut Vec<u8>)) -> Image {
    let mut image = image.clone();
    edit(image.get_mut(name.as_ref()).unwrap());
    image
}

fn without(image: &Image, name: impl AsRef<Path>) -> Image {
    let mut image = image.clone();
    image.retain(|path, _| !path.starts_with(&name));
    image
}

fn zero_sector(bytes: &mut [u8], at: usize) {
    bytes.chunks_mut(SECTOR).nth(at / SECTOR).unwrap().fill(0);
}

/// The first batches make and start the store, and the rest have a commit each.
fn batch_of_report(image: &Image, report: usize) -> std::ops::Range<usize> {
    let edges = batch_edges(&image[Path::new(JOURNAL)]);
    edges[report + 1]..edges[report + 2]
}

/// Has a compressed table, a plain one, a sealed journal that is partly in them, and an active journal.
fn grown(mut history: History) -> (History, Image) {
    history.write(40);
    history.compact();
    history.write(20);
    history.flush();
    history.write(20);
    let mut image = history.image();
    rotate_journal(&mut image, [52, 72]);
    (history, image)
}

fn store_files(image: &Image) -> Vec<&PathBuf> {
    let is_damageable = |name: &Path| name.starts_with("store") || name == Path::new("mark");
    image.keys().filter(|name| is_damageable(name)).collect()
}

#[test]
fn seeded_damage_to_any_file_loses_nothing_in_silence() {
    let mut young = History::new(1);
    young.write(30);
    let image = young.image();
    let mut kinds_of_loss = BTreeSet::new();
    for (history, image) in [(young, image), grown(History::new(2))] {
        assert_eq!(served_or_repaired(&history, &image, "no damage"), None);
        for (seed, name) in (0..).zip(store_files(&image)) {
            let (len, mut random) = (image[name].len(), Rng::with_seed(seed));
            let mut cases = vec![("deleted".to_owned(), without(&image, name))];
            for _ in 0..len.div_ceil(4000).min(4) {
                let (at, bit) = (random.usize(..len), 1 << random.u8(..8));
                cases.extend([
                    (format!("flipped at {at}"), edited(&image, name, |bytes| bytes[at] ^= bit)),
                    (
                        format!("zeroed at {at}"),
                        edited(&image, name, |bytes| zero_sector(bytes, at)),
                    ),
                    (format!("cut at {at}"), edited(&image, name, |bytes| bytes.truncate(at))),
                ]);
            }
            for (case, image) in cases {
                let outcome = served_or_repaired(&history, &image, &format!("{name:?} {case}"));
                let lost = outcome.into_iter().flat_map(|outcome| outcome.lost);
                kinds_of_loss.extend(lost.map(|loss| serde_json::json!(loss)["kind"].to_string()));
            }
        }
    }
    assert_eq!(kinds_of_loss.len(), 3, "{kinds_of_loss:?}");
}

#[test]
fn every_flipped_bit_of_a_journal_is_found_or_harmless() {
    for mut history in [History::new(3), History::old(3)] {
        for value in ["1", "2", "3"] {
            history.commit(vec![(b"key".into(), Some(value.into()))]);
        }
        let image = history.image();
        let (dir, journal) = (directory_with(&image), &image[Path::new(JOURNAL)]);
        let files = DataDir::lock(dir.path()).unwrap().store_files();
        for bit in 0..batch_edges(journal).pop().unwrap() * 8 {
            let mut flipped = journal.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            fs::write(dir.path().join(JOURNAL), &flipped).unwrap();
            // Only a sequence number can change unnoticed. Every fourth such case is opened, as that is slow.
            if Survey::of(&files).unwrap().damage.is_empty() {
                let is_in_seqno = |edge: &usize| (edge + 5..edge + 13).contains(&(bit / 8));
                assert!(batch_edges(journal).iter().any(is_in_seqno), "bit {bit}");
                let image = edited(&image, JOURNAL, |bytes| *bytes = flipped);
                (bit % 4 == 1).then(|| served_or_repaired(&history, &image, &format!("bit {bit}")));
            }
        }
    }
}

#[test]
fn a_repair_loses_only_the_damaged_batch_and_keeps_those_behind_it() {
    for mut history in [History::new(4), History::old(4)] {
        history.write(12);
        let image = history.image();
        let at = batch_of_report(&image, 5).start + 20;
        let image = edited(&image, JOURNAL, |bytes| bytes[at] ^= 1);
        let outcome = served_or_repaired(&history, &image, "middle").unwrap();
        assert_eq!((outcome.lost, outcome.report), (vec![Loss::Reports { first: 5, last: 5 }], 12));
    }
}

#[test]
fn a_torn_write_needs_no_operator_unless_it_was_acknowledged() {
    let mut history = History::new(5);
    history.write(5);
    let (before, last) = (history.image(), history.last);
    history.commit(vec![(b"big".into(), Some((0..3000).map(|n| n as u8 | 1).collect()))]);
    let (after, torn) = (history.image(), batch_of_report(&history.image(), 6));
    let tears = [
        edited(&after, JOURNAL, |bytes| bytes.truncate(torn.start)),
        edited(&after, JOURNAL, |bytes| bytes.truncate(torn.end - 1)),
        edited(&after, JOURNAL, |bytes| bytes[torn.start + 700..].fill(0)),
        edited(&after, JOURNAL, |bytes| bytes[torn.start..torn.start + 700].fill(0)),
        edited(&after, JOURNAL, |bytes| zero_sector(bytes, torn.start + 1500)),
    ];
    for image in &tears {
        let lost = served_or_repaired(&history, image, "acknowledged").unwrap().lost;
        assert_eq!(lost, [Loss::Reports { first: 6, last: 6 }]);
    }
    history.commits.pop();
    history.last = last;
    for image in &tears {
        let image = edited(image, "mark", |mark| mark.clone_from(&before[Path::new("mark")]));
        assert_eq!(served_or_repaired(&history, &image, "not acknowledged"), None);
    }
}

#[test]
fn whole_batches_behind_damage_tell_of_it_where_the_mark_has_fallen_behind() {
    let mut history = History::new(6);
    let early = history.image().remove(Path::new("mark")).unwrap();
    history.write(6);
    let image = edited(&history.image(), "mark", |mark| *mark = early);
    assert_eq!(served_or_repaired(&history, &image, "whole"), None);
    let at = batch_of_report(&image, 5).start;
    let outcome =
        served_or_repaired(&history, &edited(&image, JOURNAL, |bytes| bytes[at] = 0), "damaged");
    assert_eq!(outcome.unwrap().lost, [Loss::Reports { first: 5, last: 5 }]);
}

#[test]
fn a_lost_batch_without_commits_is_noticed_too() {
    let mut history = History::new(7);
    history.write(2);
    history.write_record();
    let (image, end) = (history.image(), batch_of_report(&history.image(), 2).end);
    let outcome =
        served_or_repaired(&history, &edited(&image, JOURNAL, |bytes| bytes.truncate(end)), "cut");
    assert_eq!(outcome.unwrap().lost, []);
}

#[test]
fn a_store_without_a_mark_from_an_earlier_release_is_checked_as_far_as_can_be() {
    let (mut history, image) = grown(History::old(8));
    assert_eq!(served_or_repaired(&history, &image, "no damage"), None);
    let lost = |image| served_or_repaired(&history, &image, "damaged").unwrap().lost;
    assert_eq!(lost(without(&image, "store/1.jnl")), [Loss::Reports { first: 61, last: 70 }]);
    let no_journal = without(&without(&image, "store/1.jnl"), "store/2.jnl");
    assert_eq!(lost(no_journal), [Loss::ReportsAfter { report: 60 }]);
    let end = batch_edges(&image[Path::new("store/2.jnl")]).pop().unwrap();
    let flipped = edited(&image, "store/2.jnl", |bytes| bytes[end - 20] ^= 1);
    assert_eq!(lost(flipped), [Loss::ReportsAfter { report: 79 }]);

    history.write(1);
    let (image, end) = (history.image(), batch_of_report(&history.image(), 81).end);
    let dir = directory_with(&edited(&image, JOURNAL, |bytes| bytes.truncate(end - 20)));
    assert_eq!(open(dir.path()).unwrap().start().unwrap().1.last.position.0, 80);
}

#[test]
fn damage_to_what_is_stored_twice_loses_nothing() {
    let mut history = History::new(9);
    history.write(20);
    history.flush();
    history.write(5);
    let (image, at) = (history.image(), batch_of_report(&history.image(), 10).start);
    for image in [
        edited(&image, JOURNAL, |bytes| zero_sector(bytes, at)),
        without(&image, "store/keyspaces/1/tables"),
        without(&image, "store/keyspaces"),
    ] {
        assert_eq!(served_or_repaired(&history, &image, "redundant").unwrap().lost, []);
    }
}

#[test]
fn a_damaged_table_loses_only_the_keys_around_the_damage() {
    let (history, image) = grown(History::new(10));
    let is_table = |name: &&PathBuf| name.starts_with("store/keyspaces/1/tables");
    let table = image.keys().filter(is_table).max_by_key(|&name| image[name].len()).unwrap();
    let image = edited(&image, table, |bytes| bytes[image[table].len() / 2] ^= 1);
    let lost = served_or_repaired(&history, &image, "table").unwrap().lost;
    assert!(matches!(&lost[..], [Loss::Keys { from: Some(_), to: Some(_) }]), "{lost:?}");
}

#[test]
fn a_store_whose_journal_fjall_has_rotated_is_served_and_its_loss_is_noticed() {
    let mut history = History::new(11);
    let mut value = vec![0; 1 << 20];
    Rng::with_seed(11).fill(&mut value);
    for _ in 0..63 {
        history.commit(vec![(b"large".into(), Some(value.clone()))]);
    }
    history.flush();
    history.write(3);
    let (expected, History { dir, store, .. }) = (history.values(&[]), history);
    drop(store);
    assert!(values_of(&open(dir.path()).unwrap()) == expected);
    fs::remove_file(dir.path().join("store/1.jnl")).unwrap();
    assert!(open(dir.path()).is_err());
    assert_eq!(repair(dir.path()).unwrap().lost, [Loss::Reports { first: 64, last: 66 }]);
}

#[test]
fn a_repair_that_was_cut_off_is_not_served_and_can_be_run_again() {
    let mut history = History::new(12);
    history.write(8);
    let end = batch_of_report(&history.image(), 6).end;
    let damaged = edited(&history.image(), JOURNAL, |bytes| bytes.truncate(end));
    let lost = [Loss::Reports { first: 7, last: 8 }];
    for moved in [&[][..], &["mark"], &["store"], &["mark", "store"]] {
        let dir = directory_with(&damaged);
        let path = |name: &str| dir.path().join(name);
        fs::create_dir(path("repairing")).unwrap();
        moved.iter().for_each(|name| fs::rename(path(name), path("repairing").join(name)).unwrap());
        fs::create_dir(path("store.new")).unwrap();
        fs::write(path("store.new/0.jnl"), "half").unwrap();
        assert!(open(dir.path()).err().unwrap().to_string().contains("run `bdisk repair --data"));
        assert_eq!(repair(dir.path()).unwrap().lost, lost);

        // The last step is this renaming, which a server also does.
        fs::rename(path("store"), path("store.new")).unwrap();
        assert!(values_of(&open(dir.path()).unwrap()) == history.values(&lost));
    }
}

#[test]
fn the_epoch_of_a_repair_is_greater_whatever_the_clock_says() {
    const FAR_FUTURE: u64 = 1 << 60;
    for lost in ["mark", "store"] {
        let dir = tempfile::tempdir().unwrap();
        let keyring = crate::keyring::Keyring::generate().unwrap();
        let data = DataDir::lock(dir.path()).unwrap();
        data.restore(&keyring, FAR_FUTURE, Point::default(), std::iter::empty()).unwrap();
        data.open().unwrap().1.start().unwrap();
        drop(data);
        let dir = directory_with(&without(&image_of(dir.path()), lost));
        assert_eq!(repair(dir.path()).unwrap().epoch, FAR_FUTURE + 1);
    }
}

#[test]
fn deletions_are_known_after_a_restart_as_far_back_as_they_say() {
    use crate::store::contract::{START, batch};

    let home = TempDir::create(1, START, Vec::new());
    let restart = || {
        let store = home.open();
        let deletions = store.start().unwrap().1.deletions.unwrap();
        (store, deletions)
    };
    let first = batch(START, &[&[(b"gone", None), (b"here", Some(b"1"))]]);
    restart().0.write(&first).unwrap();
    let (store, deletions) = restart();
    assert_eq!(deletions.since, START.timestamp);
    assert_eq!(deletions.keys, [("gone".into(), first.last.timestamp)]);

    // These fill the ring, and push out the first.
    let keys: Vec<_> = (0..=u16::MAX / 2).map(u16::to_be_bytes).collect();
    let many: Vec<_> = keys.iter().map(|key| (&key[..], None)).collect();
    let second = batch(first.last, &[&many]);
    store.write(&second).unwrap();
    drop(store);
    let (store, deletions) = restart();
    assert_eq!((deletions.since, deletions.keys.len()), (second.last.timestamp, many.len()));

    // A release that notes no deletions has a run in between.
    store.number.lock().as_mut().unwrap().run += 1;
    let third = batch(second.last, &[&[(b"here", Some(b"2"))]]);
    store.write(&third).unwrap();
    drop(store);
    assert_eq!(restart().1.since, third.last.timestamp);
}
