//! Every decoder, on noise and on damaged messages. None may panic, and what one accepts must survive encoding.

use bdisk_wire::air::{
    Content, DiskNotice, Message, Notice, Page, Report, ReportedCommit, Row, Stamp, Written,
};
use bdisk_wire::block::{Dropped, Header, Lane, Packer, Signer};
use bdisk_wire::uplink::{
    Admin, Commit, Greeting, Hello, Point, Read, RefusalKind, Reply, Request, Tagged, Welcome,
    Write,
};
use bdisk_wire::{CommitId, Edge, Malformed, Position, Span, Timestamp, decode, encode, limits};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::link::{Listener, air, block, message, run};

fn page() -> Page {
    let row = Row { key: "a".into(), version: Timestamp(300), value: Some("1".into()) };
    Page { range: Some(Edge::start()..Edge::End), rows: vec![row; 2], ..Page::default() }
}

fn report(position: u64) -> Message {
    let content = Content::Value("1".into());
    let commit = ReportedCommit {
        id: CommitId([1; 12]),
        timestamp: Timestamp(4096),
        reads: vec![Span::Prefix("a".into())],
        writes: vec![Written { key: "b".into(), previous: Timestamp(1), content }],
        precedes: [1, 9].into_iter().collect(),
    };
    let stamp = Stamp { position: Position(position), ..Stamp::default() };
    Message::Report(Report {
        stamp,
        commits: vec![commit; 2],
        rejected: vec![CommitId([2; 12])],
        lineage: Some(Default::default()),
    })
}

fn messages() -> Vec<Vec<u8>> {
    let disks = vec![DiskNotice { name: "all".into(), ..DiskNotice::default() }];
    let notice = Message::Notice(Notice { disks, ..Notice::default() });
    [report(2), Message::Page(page()), message(1, 5), notice].map(|m| m.encode()).into()
}

fn commit(writes: usize) -> Request {
    let read = Read { span: Span::Key("a".into()), as_of: Position(3) };
    Request::Commit(Commit {
        id: CommitId([1; 12]),
        epoch: 5,
        sent_after: Position(3),
        floor: Timestamp(4096),
        reads: vec![read.clone()],
        unchanged: vec![read],
        writes: vec![Write { key: "b".into(), value: Some("1".into()) }; writes],
        due_in_us: Some(300),
        holder: None,
        expires_at: None,
    })
}

fn tagged<T: Serialize>(bodies: impl IntoIterator<Item = T>) -> Vec<Vec<u8>> {
    bodies.into_iter().map(|body| encode(&Tagged { tag: 1, body })).collect()
}

fn requests() -> Vec<Vec<u8>> {
    tagged([
        commit(2),
        Request::Pull(Span::Prefix("a".into()).range()),
        Request::Repair { after: Position(1), through: Position(300) },
        Request::Admin(Admin::IssueTicket { name: "n".into(), write: vec!["a".into()] }),
    ])
}

fn replies() -> Vec<Vec<u8>> {
    let refused = RefusalKind::Busy.because("full").into();
    tagged([Reply::Accepted(Point::default()), Reply::Page(page()), refused, Reply::Done])
}

fn greetings() -> Vec<Vec<u8>> {
    let welcome: Welcome = decode(&[1; 39]).unwrap();
    let greetings: [Greeting; 2] = [Ok(welcome), Err(RefusalKind::Denied.because("no"))];
    greetings.iter().map(encode).collect()
}

/// Shards as the server packs them, with whole messages and pieces.
fn shards() -> Vec<Vec<u8>> {
    let mut packer = Packer::new(100);
    messages().iter().for_each(|message| packer.push(message));
    packer.push(&message(1, 200).encode());
    packer.take(usize::MAX)
}

/// Noise, or a sample with a few runs of bytes replaced. The long run is the largest number that there is.
fn damaged(samples: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let run = prop_oneof![3 => vec(any::<u8>(), 0..3), 1 => Just(encode(&u64::MAX))];
    let edits = vec((any::<Index>(), 0..3usize, run), 0..4);
    let edited = (select(samples), edits).prop_map(|(mut bytes, edits)| {
        for (place, len, run) in edits {
            let start = place.index(bytes.len() + 1);
            bytes.splice(start..bytes.len().min(start + len), run);
        }
        bytes
    });
    prop_oneof![1 => vec(any::<u8>(), 0..200), 7 => edited]
}

/// What the defaults of appended fields take, in a message that ends before them.
const APPENDED_BYTES: usize = 11;

fn survives<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    decode::<T>(bytes).ok().map(|value| encode(&value)).is_none_or(|canonical| {
        canonical.len() <= bytes.len() + APPENDED_BYTES
            && encode(&decode::<T>(&canonical).unwrap()) == canonical
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(74),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn air_messages(bytes in damaged(messages())) {
        if let Ok(Some(message)) = Message::decode(&bytes) {
            if let Message::Report(report) = &message {
                prop_assert!(report.previous() <= report.stamp.position);
            }
            prop_assert_eq!(Message::decode(&message.encode()), Ok(Some(message)));
        }
    }

    #[test]
    fn uplink_messages(
        hello in damaged(vec![encode(&Hello { version: 1, token: [7; 32] })]),
        greeting in damaged(greetings()),
        request in damaged(requests()),
        reply in damaged(replies()),
    ) {
        prop_assert!(survives::<Hello>(&hello));
        prop_assert!(survives::<Greeting>(&greeting));
        prop_assert!(survives::<Tagged<Request>>(&request));
        prop_assert!(survives::<Tagged<Reply>>(&reply));
    }

    #[test]
    fn datagrams(bytes in damaged(air(&mut Signer::new(&run()), &[message(1, 5)]))) {
        if let Ok(header) = Header::parse(&bytes) {
            prop_assert!(usize::from(header.index) < header.shards() && header.shards() <= 32);
        }
        let authentic = air(&mut Signer::new(&run()), &[message(1, 5)]);
        prop_assert_eq!(Listener::new().hear(&bytes).is_ok(), bytes == authentic[0]);
    }

    /// Two signers with one key stand for a broken server, whose blocks of one number contradict each other.
    #[test]
    fn authentic_blocks_with_any_content(
        blocks in vec((vec(damaged(shards()), 1..5), any::<u8>()), 1..3),
    ) {
        let mut listener = Listener::new();
        for (mut shards, arrives) in blocks {
            // The signer has no use for a block with nothing in it.
            shards[0].push(0);
            let datagrams = block(&mut Signer::new(&run()), Lane::Pages, shards);
            for (_, datagram) in datagrams.iter().enumerate().filter(|(i, _)| arrives >> i & 1 == 1) {
                let outcome = listener.hear(datagram);
                prop_assert!(matches!(outcome, Ok(()) | Err(Dropped::Malformed | Dropped::Duplicate)));
            }
        }
        // The next block is none the worse.
        let mut signer = Signer::new(&run());
        air(&mut signer, &[message(8, 1)]);
        listener.hear_all(&air(&mut signer, &[message(9, 400)]));
        prop_assert_eq!(listener.heard.last(), Some(&message(9, 400)));
    }
}

#[test]
fn a_list_past_the_limit_is_refused_while_it_is_read() {
    let decoded = |writes| decode::<Request>(&encode(&commit(writes))).map(drop);
    assert_eq!(decoded(limits::TRANSACTION_KEYS), Ok(()));
    assert_eq!(decoded(limits::TRANSACTION_KEYS + 1), Err(Malformed));
}

#[test]
fn a_report_with_more_commits_than_its_number_is_malformed() {
    assert_eq!(Message::decode(&report(1).encode()), Err(Malformed));
}

#[test]
fn a_piece_outside_its_message_or_of_too_long_a_one_is_malformed() {
    let hear = |total: u32, offset: u32| {
        let fields = [&[0, 30, 0][..], &[7; 20], &total.to_be_bytes(), &offset.to_be_bytes(), b"x"];
        Listener::new()
            .hear(&block(&mut Signer::new(&run()), Lane::Pages, vec![fields.concat()])[0])
    };
    assert_eq!(hear(10, 9), Ok(()));
    assert_eq!([hear(10, 10), hear(10, u32::MAX), hear(u32::MAX, 0)], [Err(Dropped::Malformed); 3]);
}
