//! The bytes of version 1, written out by field from `docs/internals/protocol.md`. Released agents and stored
//! traces depend on them: add vectors, and never change one.

use bdisk_wire::air::{Content, Message, Page, Report, ReportedCommit, Row, Stamp, Value, Written};
use bdisk_wire::block::{Lane, Packer, Run, Shape, Signer, Unpacker, Verifier, public_key};
use bdisk_wire::uplink::{
    Commit, Conflict, Dependencies, Hello, Holder, Lock, Point, Read, Refusal, RefusalKind, Reply,
    Request, Tagged, Welcome, Write,
};
use bdisk_wire::{CommitId, Edge, Lineage, Position, Span, Time, Timestamp, decode, encode};

const STAMP: Stamp = Stamp {
    position: Position(300),
    seal: Timestamp(4096),
    time: Time(5),
    seal_age_us: 6,
    kept_after: Position(7),
};
const STAMP_HEX: &str = "ac02 8020 05 06 07";
const ID: CommitId = CommitId([0x11; 12]);
const ID_HEX: &str = "111111111111111111111111";
const HOLDER: Holder = Holder { id: ID, timestamp: Timestamp(8) };

fn bytes(hex: &str) -> Vec<u8> {
    hex::decode(hex.split_whitespace().collect::<String>()).unwrap()
}

fn assert_message(message: Message, hex: &str) {
    assert_eq!(hex::encode(message.encode()), hex::encode(bytes(hex)));
    assert_eq!(Message::decode(&bytes(hex)), Ok(Some(message)));
}

fn assert_frame<T>(body: T, hex: &str)
where
    T: serde::Serialize + serde::de::DeserializeOwned + PartialEq + std::fmt::Debug,
{
    let (frame, expected) = (Tagged { tag: 9, body }, bytes(&format!("09 {hex}")));
    assert_eq!(hex::encode(encode(&frame)), hex::encode(&expected));
    assert_eq!(decode(&expected), Ok(frame));
}

#[test]
fn a_report() {
    let written = |key: &str, previous, content| Written {
        key: key.into(),
        previous: Timestamp(previous),
        content,
    };
    let commit = ReportedCommit {
        id: ID,
        timestamp: Timestamp(8192),
        reads: vec![Span::Key("r".into()), Span::Prefix("p/".into())],
        writes: vec![
            written("a", 1, Content::Absent),
            written("b", 0, Content::Value("v".into())),
            written("c", 2, Content::Elsewhere),
        ],
        precedes: [1, 3, 10].into_iter().collect(),
    };
    assert_message(
        Message::Report(Report { stamp: STAMP, commits: vec![commit], rejected: vec![ID], lineage: None }),
        &format!(
            "01 {STAMP_HEX}
             01 {ID_HEX} 8040  02 00 0172 01 02702f  03 0161 01 00  0162 00 01 0176  0163 02 02  02 0502
             01 {ID_HEX}  00"
        ),
    );
}

#[test]
fn a_page_and_a_value() {
    let page = Page {
        stamp: STAMP,
        disk: 2,
        speed: 128,
        range: Some(Edge::Before("a".into())..Edge::End),
        deleted: Timestamp(3),
        rows: vec![
            Row { key: "a".into(), version: Timestamp(4), value: Some("v".into()) },
            Row { key: "b".into(), version: Timestamp(5), value: None },
        ],
    };
    assert_message(
        Message::Page(page),
        &format!("02 {STAMP_HEX} 02 8001  01 00 0161 01  03  02 0161 04 01 0176  0162 05 00"),
    );
    let value = Value { key: "b".into(), version: Timestamp(5), value: "large".into() };
    assert_message(Message::Value(value), "03 0162 05 056c61726765");
}

#[test]
fn later_kinds_and_later_fields_are_passed_over() {
    assert_eq!(Message::decode(&bytes("7f 0102")), Ok(None));
    let value = Value { key: "b".into(), version: Timestamp(5), value: "".into() };
    assert_eq!(Message::decode(&bytes("03 0162 05 00 ffff")), Ok(Some(Message::Value(value))));
}

#[test]
fn requests_and_replies() {
    assert_eq!(
        encode(&Hello { version: 1, token: [7; 32] }),
        bytes(&format!("01 {}", "07".repeat(32)))
    );
    let read = |span, position| Read { span, as_of: Position(position) };
    let commit = Commit {
        id: ID,
        epoch: 2,
        sent_after: Position(3),
        floor: Timestamp(4),
        reads: vec![read(Span::Prefix("p".into()), 5)],
        unchanged: vec![read(Span::Key("u".into()), 6)],
        writes: vec![
            Write { key: "a".into(), value: Some("v".into()) },
            Write { key: "b".into(), value: None },
        ],
        due_in_us: Some(7),
        holder: Some(HOLDER),
        expires_at: Some(Time(9)),
    };
    assert_frame(
        Request::Commit(commit),
        &format!(
            "00 {ID_HEX} 02 03 04  01 01 0170 05  01 00 0175 06  02 0161 01 0176  0162 00
                  01 07  01 {ID_HEX} 08  01 09"
        ),
    );
    assert_frame(Request::Pull(Span::Key("k".into()).range()), "01 00 016b 00 026b00");
    assert_frame(Request::Sync, "02");
    assert_frame(Request::Repair { after: Position(1), through: Position(2) }, "03 01 02");

    let point = Point { position: Position(1), timestamp: Timestamp(2) };
    assert_frame(Reply::Accepted(point), "00 01 02");
    assert_frame(Reply::Rejected(Conflict::Changed), "01 02");
    assert_frame(Reply::Forgotten(Position(1)), "02 01");
    assert_frame(Reply::Uncertain("?".into()), "03 013f");
    assert_frame(Reply::Refused(RefusalKind::Busy.because("!")), "04 02 0121 0100");
    assert_frame(Reply::Expired(Time(1)), "0d 01");
    assert_frame(Reply::Synced(point), "06 01 02");
}

#[test]
fn what_only_some_protocols_say() {
    let lock = Lock { holder: HOLDER, writes: vec!["a".into()], read: Some(Span::Key("r".into())) };
    assert_frame(Request::Lock(lock), &format!("06 {ID_HEX} 08  01 0161  01 00 0172"));
    assert_frame(Request::Release(ID), &format!("07 {ID_HEX}"));
    assert_frame(
        Reply::Granted(Point { position: Position(1), timestamp: Timestamp(2) }),
        "0a 01 02",
    );
    assert_frame(Reply::Rejected(Conflict::Expired), "01 03");
    let list = Dependencies { writes: vec![("a".into(), Timestamp(4))], cut: Timestamp(3) };
    assert_frame(
        Reply::PageWithDependencies(Page { stamp: STAMP, ..Page::default() }, list),
        &format!("0b {STAMP_HEX} 00 00 00 00 00  01 0161 04  03"),
    );
}

#[test]
fn a_welcome() {
    let welcome = Welcome {
        version: 1,
        epoch: 2,
        run: 3,
        position: Position(4),
        time: Time(5),
        key_generation: 6,
        key: [7; 32],
        protocol: 8,
        salt: Some([9; 8]),
        lineage: Lineage::default(),
    };
    let released = format!("01 02 03 04 05 06 {} 08", "07".repeat(32));
    let appended = format!("01 {}  01 {} 00", "09".repeat(8), "00".repeat(8));
    assert_eq!(encode(&welcome), bytes(&format!("{released} {appended}")));
    let Welcome { salt, lineage, .. } = bdisk_wire::decode(&bytes(&released)).unwrap();
    assert_eq!((salt, lineage), (None, Lineage::default()));
}

#[test]
fn a_heartbeat_with_a_lineage() {
    let mut lineage = Lineage::default();
    lineage.begin_term([1; 8], Position(5));
    assert_message(
        Message::Report(Report { stamp: STAMP, lineage: Some(lineage), ..Report::default() }),
        &format!("01 {STAMP_HEX} 00 00  01 02 {} 00 {} 05", "00".repeat(8), "01".repeat(8)),
    );
}

#[test]
fn messages_that_end_before_their_appended_fields() {
    let report = Report { stamp: STAMP, lineage: Some(Lineage::default()), ..Report::default() };
    assert_eq!(
        Message::decode(&bytes(&format!("01 {STAMP_HEX} 00 00"))),
        Ok(Some(Message::Report(report)))
    );
    let commit = bdisk_wire::decode(&bytes(&format!("{ID_HEX} 00 00 00  00 00 00  00 00")));
    assert_eq!(commit, Ok(Commit { id: ID, ..Commit::default() }));
}

/// Workspaces and stores hold these bytes too.
#[test]
fn offline_work() {
    use bdisk_wire::offline::*;

    let script = |text: &str, first_line| Script { text: text.into(), first_line };
    let step = Step {
        name: "s".into(),
        after: vec!["t".into()],
        params: "{}".into(),
        run: script("1", Some(2)),
        accept: Some(script("3", None)),
    };
    let ran = Ran {
        step,
        tentative: "4".into(),
        result: "5".into(),
        reads: vec![Seen { span: Span::Key("k".into()), digest: [6; 20] }],
        writes: vec![Write { key: "w".into(), value: None }],
    };
    let lease = Lease { span: Span::Prefix("p".into()), mode: Mode::Write, length_us: 7 };
    let (mark, intent) = (Mark { epoch: 8, answers: 9, ticket: Some("n".into()) }, Intent::Commit);
    let submission =
        Submission { id: ID, mark, stage: 10, intent, steps: vec![ran], leases: vec![lease] };
    let expected = format!(
        "01 {ID_HEX} 08 09 01016e 0a 01  01 0173 01 0174 027b7d 0131 0102 01 0133 00  0134 0135 \
         01 00 016b {} 01 0177 00  01 01 0170 02 07  0b",
        "06".repeat(20)
    );
    assert_eq!(encode(&OfflineRequest::Submit { submission, patience_us: 11 }), bytes(&expected));

    let (results, rerun) = (vec!["1".into()], vec![true]);
    let committed = Answer::Committed { fingerprint: [0; 20], results, rerun };
    assert_eq!(encode(&committed), bytes(&format!("02 {} 01 0131 01 01", "00".repeat(20))));
    let refused = Answer::Refused(Failure::new(Cause::Criterion("1".into()), "!"));
    assert_eq!(encode(&refused), bytes("03 00 0131 00 0121"));
}

/// An encrypted block of two data shards, which hold one message in pieces, and one repair shard.
#[test]
fn a_block() {
    let golden: Vec<_> = include_str!("golden/block.hex").split("\n\n").map(bytes).collect();
    let value = Message::Value(Value {
        key: "k".into(),
        version: Timestamp(1),
        value: vec![b'v'; 90].into(),
    });

    let run = Run {
        signing_seed: [1; 32],
        protocol: 0,
        epoch: 2,
        number: 3,
        salt: [4; 8],
        ..Run::default()
    };
    let mut signer = Signer::new(&run);
    signer.encrypt(5, &[6; 32]);
    let mut packer = Packer::new(80);
    packer.push(&value.encode());
    let shape = Shape { datagram_bytes: 512, redundancy_percent: 10 };
    let block = signer.sign(Lane::Pages, packer.take(2), shape, Time(7), Position(8));
    assert_eq!(hex::encode(&block.bytes), hex::encode(golden.concat()));

    let mut verifier = Verifier::new(public_key(&run.signing_seed));
    verifier.add_key(5, [6; 32]);
    let (mut unpacker, mut messages) = (Unpacker::default(), Vec::new());
    for datagram in &golden[1..] {
        unpacker.push(&verifier.open(datagram).unwrap(), &mut messages).unwrap();
    }
    assert_eq!(messages, [value]);
}

#[test]
fn a_refusal_for_a_lease_is_understood_across_versions() {
    let text = "a lease is in the way: of another ticket";
    let new = bdisk_wire::encode(&Refusal::for_lease(text.into()));
    let old = bdisk_wire::encode(&(RefusalKind::Busy, text));
    assert_eq!(new, [&old[..], &[1, 1]].concat());
    assert_eq!(bdisk_wire::decode(&new).ok(), Some((RefusalKind::Busy, text.to_owned())));

    let is_for_lease = |bytes: &[u8]| bdisk_wire::decode::<Refusal>(bytes).unwrap().is_for_lease();
    assert!(is_for_lease(&new) && is_for_lease(&old));
    assert!(!is_for_lease(&bdisk_wire::encode(&(RefusalKind::Busy, "full"))));
    // Where there is a field, the text does not count.
    assert!(is_for_lease(&[2, 1, b'!', 1, 1]));
    assert!(!is_for_lease(&bdisk_wire::encode(&RefusalKind::Busy.because(text))));
}
