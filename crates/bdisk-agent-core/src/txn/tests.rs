//! Reads that have to wait while what they want keeps changing.

use std::task::Poll;
use std::time::Duration;

use bdisk_txn::{Level, Protocol};
use bdisk_wire::air::{Content, Message, Page, Report, ReportedCommit, Stamp, Value, Written};
use bdisk_wire::{KeyRange, Position, Span, Time, Timestamp};

use super::Mode;
use crate::{Config, Core, Event, TxnId, Waiter, Wake};
use crate::{ErrorKind, Result};

const LATEST: Mode = Mode::Latest(Level::Serializable);
const STEP: Duration = Duration::from_millis(100);

/// An agent, and a server whose commits are a step apart and sealed at once.
struct Air {
    core: Core,
    now: Time,
    commits: u64,
}

impl Air {
    fn new(mirrors: &[&str]) -> Self {
        let (now, mirrors) = (Time(1), mirrors.iter().map(|&prefix| prefix.into()).collect());
        let core = Core::new(now, Config { mirrors, ..Config::default() }, [0; 32]);
        let mut air = Self { core, now, commits: 0 };
        air.core.context.feed.note_live_position(Position(0));
        air.empty_page(Span::Prefix("".into()).range());
        air
    }

    fn stamp(&self) -> Stamp {
        let (position, seal) = (Position(self.commits), Timestamp(10 * self.commits));
        Stamp { position, seal, time: self.now, ..Stamp::default() }
    }

    fn hear(&mut self, message: Message) {
        self.core.context.clock.observe(self.now, self.now);
        self.core.wakes.note_input(self.now);
        self.core.handle_message(message);
        self.core.advance(self.now);
    }

    fn empty_page(&mut self, range: KeyRange) {
        self.hear(Message::Page(Page {
            stamp: self.stamp(),
            range: Some(range),
            ..Page::default()
        }));
    }

    fn commit(&mut self, key: &str, content: Content) {
        (self.now, self.commits) = (self.now + STEP, self.commits + 1);
        let commit = ReportedCommit {
            id: Default::default(),
            timestamp: self.stamp().seal,
            reads: Vec::new(),
            writes: vec![Written { key: key.into(), previous: Timestamp::ZERO, content }],
            precedes: Default::default(),
        };
        let mut report = Report { stamp: self.stamp(), ..Report::default() };
        report.commits.push(commit);
        self.hear(Message::Report(report));
    }

    /// Reports a write of `doc` without its value.
    fn overwrite(&mut self) {
        self.commit("doc", Content::Elsewhere);
    }

    /// Airs the value of the commit with this number, which is that number.
    fn value(&mut self, commit: u64) {
        let (version, value) = (Timestamp(10 * commit), commit.to_string().as_str().into());
        self.hear(Message::Value(Value { key: "doc".into(), version, value }));
    }

    fn read(&mut self, txn: TxnId, span: &Span) -> Poll<Result<Vec<(u64, Duration)>>> {
        self.core.poll_read(self.now, txn, span).map_ok(|entries| {
            entries
                .iter()
                .map(|entry| (entry.text().unwrap().parse().unwrap(), entry.age()))
                .collect()
        })
    }

    /// A transaction that waits for the value of commit 2, which commits 3 and 4 have overwritten since.
    fn overtake(&mut self, mode: Mode, span: &Span) -> TxnId {
        let loader = self.core.handle_begin(LATEST);
        _ = self.read(loader, span);
        self.commit("doc", Content::Value("1".into()));
        self.empty_page(Span::Prefix("".into()).range());
        self.overwrite();
        let txn = self.core.handle_begin(mode);
        for _ in 0..2 {
            assert!(self.read(txn, span).is_pending());
            self.overwrite();
        }
        self.core.handle_end(self.now, loader);
        txn
    }
}

fn ready<T>(poll: Poll<T>) -> T {
    let Poll::Ready(answer) = poll else { panic!("it is still waiting") };
    answer
}

fn doc() -> Span {
    Span::Key("doc".into())
}

#[test]
fn a_value_that_reports_have_overtaken_is_read_with_its_true_age() {
    for mirrors in [&[""][..], &[]] {
        for mode in [LATEST, Mode::Update, Mode::Snapshot] {
            for span in [doc(), Span::Prefix("d".into())] {
                let mut air = Air::new(mirrors);
                let txn = air.overtake(mode, &span);
                assert!(air.read(txn, &span).is_pending());
                air.value(2);
                let [(value, age)] = ready(air.read(txn, &span)).unwrap()[..] else { panic!() };
                assert_eq!(value, 2);
                assert!((2 * STEP..3 * STEP).contains(&age), "{age:?}");
                ready(air.core.poll_commit(air.now, txn)).unwrap();
            }
        }
    }
}

#[test]
fn a_read_whose_value_was_lost_takes_the_next_that_arrives() {
    let mut air = Air::new(&[""]);
    let txn = air.overtake(LATEST, &doc());
    air.value(3);
    assert_eq!(ready(air.read(txn, &doc())).unwrap()[0].0, 3);
}

#[test]
fn a_value_that_arrives_past_max_age_is_stale() {
    let mut air = Air::new(&[""]);
    let txn = air.overtake(LATEST, &doc());
    (0..50).for_each(|_| air.overwrite());
    air.value(2);
    assert_eq!(ready(air.read(txn, &doc())).unwrap_err().kind(), ErrorKind::Stale);
}

#[test]
fn an_overtaken_read_is_never_sent_as_a_current_one() {
    for protocol in [Protocol::Occ, Protocol::To, Protocol::Pvto, Protocol::Sg] {
        let mut air = Air::new(&[""]);
        air.core.context.protocol = protocol;
        let txn = air.overtake(Mode::Update, &doc());
        air.value(2);
        ready(air.read(txn, &doc())).unwrap();
        air.core.handle_write(txn, "doc".into(), None);
        let Core { txns, context, .. } = &mut air.core;
        match txns.get_mut(&txn).unwrap().request(air.now, context) {
            Ok(commit) => assert_eq!(commit.reads[0].as_of, Position(2)),
            Err(error) => assert!(
                error.kind() == ErrorKind::Conflict && protocol != Protocol::Occ,
                "{protocol:?}: {error}"
            ),
        }
    }
}

#[test]
fn a_prefix_stays_loaded_while_the_next_one_of_its_transaction_loads() {
    let mut air = Air::new(&[]);
    let [a, b] = ["a/", "b/"].map(|prefix| Span::Prefix(prefix.into()));
    let first = air.core.handle_begin(Mode::Snapshot);
    assert!(air.read(first, &a).is_pending());
    air.empty_page(a.range());
    ready(air.read(first, &a)).unwrap();
    assert!(air.read(first, &b).is_pending());
    for key in ["a/1", "b/1"].repeat(20) {
        air.commit(key, Content::Value("1".into()));
    }
    air.empty_page(b.range());
    assert_eq!(ready(air.read(first, &b)).unwrap_err().kind(), ErrorKind::Conflict);
    air.core.handle_end(air.now, first);

    let again = air.core.handle_begin(Mode::Snapshot);
    for prefix in [a, b] {
        assert_eq!(ready(air.read(again, &prefix)).unwrap().len(), 1);
    }
}

#[test]
fn an_input_wakes_only_those_whom_it_concerns() {
    fn woken(air: &mut Air) -> Vec<Waiter> {
        let waiter = |wake| if let Wake::Waiter(waiter) = wake { Some(waiter) } else { None };
        std::iter::from_fn(|| air.core.poll_wake()).filter_map(waiter).collect()
    }
    let mut air = Air::new(&[""]);
    let [a, b] = ["a/", "b/"].map(|prefix| air.core.handle_watch(prefix.into()).unwrap());
    for watch in [a, b] {
        assert_eq!(ready(air.core.poll_watch(air.now, watch)), Event::Changes(Vec::new()));
        assert!(air.core.poll_watch(air.now, watch).is_pending());
    }
    let (txn, sync) = (air.core.handle_begin(Mode::Update), air.core.handle_sync(air.now).unwrap());
    air.core.handle_write(txn, "c".into(), None);
    assert!(air.core.poll_commit(air.now, txn).is_pending());
    assert!(air.core.poll_sync(air.now, sync).is_pending());

    // For longer than max-age, so the watches must stay current in their sleep.
    for _ in 0..60 {
        air.commit("other", Content::Value("1".into()));
        assert_eq!(woken(&mut air), []);
    }
    air.commit("a/1", Content::Elsewhere);
    assert_eq!(woken(&mut air), [Waiter::Watch(a)]);
    assert!(air.core.poll_watch(air.now, a).is_pending());
}
