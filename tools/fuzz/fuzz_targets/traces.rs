//! Capture files into the reader and all that `trace inspect` does with them.
#![no_main]

use bdisk_fuzz::Input;
use bdisk_trace::inspect::{Decoder, History, Summarizer};
use bdisk_trace::{Reader, ShardExtractor, Writer};
use bdisk_wire::Time;

/// Little-endian pcap with microseconds, up to its link type.
const PCAP: &[u8] = b"\xd4\xc3\xb2\xa1\x02\0\x04\0\0\0\0\0\0\0\0\0\xff\xff\0\0";

/// A recording of any datagrams, with any bytes of the file changed.
fn recording(mut input: Input) -> Vec<u8> {
    let run = input.run();
    let ends = [["127.0.0.1:1", "239.255.74.1:7400"], ["[::1]:1", "[ff12::74]:7400"]];
    let [from, to] = ends[usize::from(input.byte() % 2)].map(|end| end.parse().unwrap());
    let mut writer = Writer::new(Vec::new(), "lo").unwrap();
    while let Some(step) = input.step(4) {
        if step == 0 {
            let file = writer.output();
            let place = file.len() - 1 - usize::from(input.byte()) % file.len();
            file[place] = input.byte();
        } else {
            let at = Time(input.number());
            _ = writer.write(at, from, to, &input.signed_datagram(&run));
        }
    }
    std::mem::take(writer.output())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let file = match input.byte() % 4 {
        0 => input.0.to_vec(),
        1 => [PCAP, input.0].concat(),
        2 => [&recording(Input(&[])), input.0].concat(),
        _ => recording(input),
    };
    let Ok(mut reader) = Reader::new(&file[..]) else { return };
    // Without a ticket nothing is verified, so everything behind the extractor reads a stranger's bytes.
    let (mut extractor, mut decoder) = (ShardExtractor::unverified(), Decoder::default());
    let (mut summarizer, mut history) = (Summarizer::default(), History::new("".into()));
    while let Ok(Some(datagram)) = reader.next_datagram() {
        let Ok(shard) = extractor.open(&datagram) else { continue };
        let events = decoder.push(&shard);
        summarizer.add(&datagram, &events);
        events.iter().for_each(|event| _ = history.observe(event));
    }
    reader.flaws().warnings();
    summarizer.finish(&decoder);
});
