//! Authentic traffic at the wrong time. The real cores run on a clock that the test sets.

use std::task::Poll;
use std::time::Duration;

use bdisk_agent::ErrorKind;
use bdisk_agent_core::{Config, Core, LogEvent, Mode};
use bdisk_schedule::Schedule;
use bdisk_server::store::{RecoveredState, Stored};
use bdisk_wire::air::{Message, Report, Stamp};
use bdisk_wire::block::{Lane, Packer, Run, Shape, Shard, Signer, Verifier, public_key};
use bdisk_wire::uplink::{Point, Welcome};
use bdisk_wire::{Position, Span, Time, Timestamp};

const SEED: [u8; 32] = [1; 32];

fn at(seconds: u64) -> Time {
    Time(1_700_000_000_000_000) + Duration::from_secs(seconds)
}

fn run((epoch, number): (u64, u32)) -> Run {
    let protocol = bdisk_txn::Protocol::default() as u8;
    Run { signing_seed: SEED, protocol, epoch, number, ..Run::default() }
}

/// Two seconds of a server in this epoch and run, whose key `k` has this value.
fn record(start: Time, lineage: (u64, u32), value: &str) -> Vec<Shard> {
    let last = Point { position: Position(1), timestamp: Timestamp(1) };
    let rows = vec![("k".into(), Stored { version: last.timestamp, value: value.into() })];
    let schedule = Schedule::parse("rate = \"200kbit\"").unwrap();
    let recovered = RecoveredState { last, ..RecoveredState::default() };
    let mut server =
        bdisk_server::core::Core::<()>::new(start, &run(lineage), schedule, recovered, rows);
    let (mut verifier, mut shards) = (Verifier::new(public_key(&SEED)), Vec::new());
    for now in (0..2000).map(|ms| start + Duration::from_millis(ms)) {
        while let Some(transmit) = server.poll_transmit(now) {
            let datagrams = transmit.datagrams.chunks(transmit.datagram_len);
            shards.extend(datagrams.map(|datagram| verifier.open(datagram).unwrap()));
        }
    }
    shards
}

fn agent(start: Time, max_clock_lag: Option<Duration>) -> Core {
    let mut config = Config::default();
    config.mirrors.push("".into());
    config.max_clock_lag = max_clock_lag;
    Core::new(start, config, [2; 32])
}

fn play(agent: &mut Core, shards: &[Shard], delay_seconds: u64) {
    for shard in shards {
        agent.handle_shard(shard.header.sent_at + Duration::from_secs(delay_seconds), 0, shard);
    }
}

fn read(agent: &mut Core, now: Time) -> Result<String, ErrorKind> {
    let txn = agent.handle_begin(Mode::Update);
    let Poll::Ready(entries) = agent.poll_read(now, txn, &Span::Key("k".into())) else {
        panic!("the read waits")
    };
    agent.handle_end(now, txn);
    entries.map(|entries| entries[0].text().unwrap().into()).map_err(|error| error.kind())
}

fn welcome(agent: &mut Core, now: Time, (epoch, run): (u64, u32)) {
    let position = Position(1);
    let welcome = Welcome {
        version: 1,
        epoch,
        run,
        position,
        time: now,
        key_generation: 1,
        key: [0; 32],
        protocol: 0,
        salt: None,
        lineage: Default::default(),
    };
    agent.handle_welcome(now, now, &welcome);
}

#[test]
fn traffic_that_is_held_back_or_repeated_is_not_fresh() {
    let recording = record(at(0), (1, 1), "v");
    let (early, late) = recording.split_at(recording.len() / 2);
    let mut agent = agent(at(0), None);
    play(&mut agent, early, 0);
    assert_eq!(read(&mut agent, at(2)).unwrap(), "v");
    play(&mut agent, late, 10);
    assert_eq!(read(&mut agent, at(12)), Err(ErrorKind::Stale));
    play(&mut agent, &recording, 20);
    assert!(agent.age(at(22)).unwrap() > Duration::from_secs(19));
}

#[test]
fn a_later_run_or_epoch_that_was_held_back_is_not_fresh_either() {
    for later in [(1, 2), (2, 1)] {
        let mut agent = agent(at(0), None);
        play(&mut agent, &record(at(0), (1, 1), "v"), 0);
        play(&mut agent, &record(at(3), later, "v"), 60);
        assert_eq!(read(&mut agent, at(65)), Err(ErrorKind::Stale));
    }
}

#[test]
fn an_earlier_epoch_returns_only_by_the_uplink_once_the_later_is_gone() {
    let mut agent = agent(at(0), None);
    play(&mut agent, &record(at(0), (2, 1), "restored"), 0);
    welcome(&mut agent, at(2), (1, 9));
    assert!(!agent.is_connected());
    let earlier = record(at(2), (1, 9), "abandoned");
    play(&mut agent, &earlier, 0);
    assert_eq!(read(&mut agent, at(4)).unwrap(), "restored");
    assert!(agent.stats(at(4)).dropped_old > 0);
    assert!(agent.age(at(4)).unwrap() >= Duration::from_secs(1));
    welcome(&mut agent, at(4), (1, 9));
    assert_eq!((agent.is_connected(), agent.stats(at(4)).epoch), (true, 1));
}

/// The earlier run's clock was ahead, so by its time alone the recording would pass for live.
#[test]
fn an_earlier_run_is_refused_once_the_uplink_has_told_of_a_later_one() {
    let mut agent = agent(at(0), None);
    welcome(&mut agent, at(0), (1, 2));
    play(&mut agent, &record(at(10), (1, 1), "old"), 0);
    assert_eq!(read(&mut agent, at(12)), Err(ErrorKind::Stale));
    assert!(agent.wants_uplink(at(12)), "only the uplink can tell whether that run is live");
}

#[test]
fn a_cold_listener_believes_a_recording_and_warns_of_its_time() {
    let mut config = Config::default();
    (config.mirrors, config.has_uplink) = (vec!["".into()], false);
    let mut agent = Core::new(at(3600), config, [2; 32]);
    play(&mut agent, &record(at(0), (1, 1), "recorded"), 3600);
    assert_eq!(read(&mut agent, at(3602)).unwrap(), "recorded");
    assert_eq!(agent.poll_log(), Some(LogEvent::ClocksDisagree { micros: 3_600_000_000 }));
    assert_eq!(agent.poll_log(), None);
}

#[test]
fn a_cold_agent_with_an_uplink_never_believes_a_recording() {
    let mut agent = agent(at(3600), None);
    play(&mut agent, &record(at(0), (1, 1), "recorded"), 3600);
    assert_eq!(read(&mut agent, at(3602)), Err(ErrorKind::Stale));
    assert!(agent.wants_uplink(at(3602)));
    welcome(&mut agent, at(3602), (1, 1));
    assert_eq!(read(&mut agent, at(3602)), Err(ErrorKind::Stale));
}

#[test]
fn a_bound_on_the_signed_time_keeps_a_recording_from_a_cold_agent() {
    let mut agent = agent(at(3600), Some(Duration::from_secs(30)));
    play(&mut agent, &record(at(0), (1, 1), "recorded"), 3600);
    assert_eq!(read(&mut agent, at(3606)), Err(ErrorKind::Stale));
    assert!(
        agent
            .handle_timeout(bdisk_agent_core::Waiter::Ready)
            .to_string()
            .contains("a replay, or a wrong clock")
    );
    play(&mut agent, &record(at(3610), (1, 2), "live"), 0);
    assert_eq!(read(&mut agent, at(3612)).unwrap(), "live");
}

#[test]
fn the_bound_on_the_signed_time_follows_a_correction_of_the_hosts_clock() {
    for (started, corrected, expected) in
        [(0, 3600, Err(ErrorKind::Stale)), (3600, 0, Ok("v".into()))]
    {
        let mut agent = agent(at(started), Some(Duration::from_secs(30)));
        agent.handle_wall_clock(at(started), at(corrected));
        play(&mut agent, &record(at(0), (1, 1), "v"), started);
        assert_eq!(read(&mut agent, at(started + 6)), expected);
    }
}

#[test]
fn a_signed_report_with_the_last_possible_number_overflows_nothing() {
    let stamp = Stamp { position: Position(u64::MAX), ..Stamp::default() };
    let mut packer = Packer::new(100);
    packer.push(&Message::Report(Report { stamp, ..Report::default() }).encode());
    let shape = Shape { datagram_bytes: 1400, redundancy_percent: 0 };
    let block =
        Signer::new(&run((1, 1))).sign(Lane::Reports, packer.take(1), shape, at(0), stamp.position);
    let shard = Verifier::new(public_key(&SEED)).open(&block.bytes).unwrap();
    let mut agent = agent(at(0), None);
    play(&mut agent, &[shard.clone(), shard], 0);
    assert_eq!(agent.stats(at(0)).report, u64::MAX);
}
