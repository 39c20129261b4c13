//! The files and frames that capture tools write.

use std::net::Ipv6Addr;
use std::time::Duration;

use bdisk_trace::{Error, Flaws, Reader, Writer, is_recording};
use bdisk_wire::Time;
use etherparse::PacketBuilder;

use crate::harness::{Air, GROUP, RAW, SEED, ipv4, pcap, read, recording};

#[test]
fn a_recording_reads_back_with_its_times_and_groups() {
    let sent = Air::new(SEED).sample();
    for (from, to) in [("127.0.0.1:9", "239.1.2.3:4"), ("[::1]:9", "[ff15::1]:4")] {
        let (from, to) = (from.parse().unwrap(), to.parse().unwrap());
        let mut writer = Writer::new(Vec::new(), "lo").unwrap();
        // The third is from a clock that was set back.
        for (datagram, at) in sent.iter().zip([500, 750, 600]) {
            writer.write(Time(at), from, to, datagram).unwrap();
        }
        writer.write_drops(Time(800), 3).unwrap();

        let mut reader = Reader::new(&writer.output()[..]).unwrap();
        for (sent, at) in sent.iter().zip([0, 250, 250]) {
            let heard = reader.next_datagram().unwrap().unwrap();
            assert_eq!((heard.at, heard.to), (Duration::from_micros(at), to));
            assert_eq!(heard.bytes, sent);
        }
        assert!(reader.next_datagram().unwrap().is_none());
        assert_eq!(reader.flaws().warnings(), ["the host that captured it dropped 3 packets"]);
    }
}

#[test]
fn every_kind_of_frame_gives_the_same_datagrams() {
    let sent = Air::new(SEED).sample();
    let ipv6 = |payload: &[u8]| {
        let group = Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 1).octets();
        let mut packet = Vec::new();
        let headers = PacketBuilder::ipv6([1; 16], group, 1).udp(1, 7400);
        headers.write_to_vec(&mut packet, payload).unwrap();
        packet
    };
    for ether_type in [[0x08, 0x00], [0x86, 0xdd]] {
        let packet =
            |payload| if ether_type[0] == 8 { ipv4(GROUP, payload) } else { ipv6(payload) };
        let (vlan, outer_vlan) = ([0x81, 0, 0, 5], [0x88, 0xa8, 0, 6]);
        let headers: [(u32, Vec<u8>); 7] = [
            (1, [&[2; 12][..], &ether_type].concat()),
            (1, [&[2; 12][..], &vlan, &ether_type].concat()),
            (1, [&[2; 12][..], &outer_vlan, &vlan, &ether_type].concat()),
            (113, [&[0; 14][..], &ether_type].concat()),
            (276, [&ether_type[..], &[0; 18]].concat()),
            (0, vec![2, 0, 0, 0]),
            (RAW, Vec::new()),
        ];
        for (link, header) in headers {
            // Some cards leave the frame check sequence on.
            let frames = sent.iter().map(|sent| [&header[..], &packet(sent), &[0xcc; 4]].concat());
            assert_eq!(read(&pcap(link, frames)), (sent.clone(), Flaws::default()), "{header:?}");
        }
    }
}

#[test]
fn big_endian_pcap_in_nanoseconds_is_read() {
    let frame = ipv4(GROUP, &Air::new(SEED).sample()[0]);
    let len = frame.len() as u32;
    let mut file = [0xa1b2_3c4d, 0x0002_0004, 0, 0, 65_535, RAW].map(u32::to_be_bytes).concat();
    for nanos in [0, 5000] {
        file.extend([1, nanos, len, len].map(u32::to_be_bytes).concat());
        file.extend(&frame);
    }
    let mut reader = Reader::new(&file[..]).unwrap();
    let times = [(); 2].map(|()| reader.next_datagram().unwrap().unwrap().at.as_micros());
    assert_eq!(times, [0, 5]);
}

#[test]
fn other_traffic_is_passed_over_without_a_warning() {
    let ours = Air::new(SEED).sample().remove(0);
    let mut tcp = Vec::new();
    let headers = PacketBuilder::ipv4([1; 4], GROUP, 1).tcp(1, 7400, 0, 0);
    headers.write_to_vec(&mut tcp, &ours).unwrap();
    let frames = [
        tcp,
        ipv4(GROUP, b"NOTIFY * HTTP/1.1"),
        ipv4(GROUP, b"BD\x09 short"),
        ipv4([127, 0, 0, 1], &ours),
        Vec::new(),
        ipv4(GROUP, &ours),
    ];
    assert_eq!(read(&pcap(RAW, frames)), (vec![ours], Flaws::default()));
}

#[test]
fn a_file_cut_anywhere_is_read_up_to_the_cut() {
    let sent = Air::new(SEED).sample();
    let as_pcap = |sent: &[Vec<u8>]| pcap(RAW, sent.iter().map(|sent| ipv4(GROUP, sent)));
    for make in [recording, as_pcap] {
        let ends: Vec<_> = (0..=sent.len()).map(|n| make(&sent[..n]).len()).collect();
        let file = make(&sent);
        for len in (ends[0]..file.len()).step_by(13).chain(ends.clone()) {
            let whole = ends.partition_point(|&end| end <= len) - 1;
            let (heard, flaws) = read(&file[..len]);
            assert_eq!(heard, sent[..whole]);
            assert_eq!(flaws.cut_after, (!ends.contains(&len)).then_some(whole as u64));
        }
    }
}

#[test]
fn what_is_newer_or_unknown_is_named() {
    let mut newer = Air::new(SEED).sample().remove(0);
    newer[2] = 2;
    let (heard, flaws) = read(&recording(&[newer]));
    assert!(heard.is_empty() && flaws.warnings()[0].contains("(wire version 2); upgrade"));
    assert_eq!(read(&pcap(105, [vec![0; 40]])).1.unknown_link, Some(105));

    let mut file = recording(&[]);
    file[12..14].fill(2);
    assert!(matches!(Reader::new(&file[..]), Err(Error::NewerFile(0x0202))));
}

#[test]
fn other_files_are_refused_and_never_taken_for_recordings() {
    let recording = recording(&[]);
    assert!(is_recording(&recording[..]) && !is_recording(&pcap(RAW, [])[..]));
    for (file, phrase) in [
        (&b""[..], "not a pcap"),
        (b"key,value\n", "not a pcap"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        (&recording[..20], "cut short"),
    ] {
        assert!(Reader::new(file).err().unwrap().to_string().contains(phrase));
        assert!(!is_recording(file));
    }
}
