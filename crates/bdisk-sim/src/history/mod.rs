//! Decides whether a history of transactions is serializable from what they read and wrote alone.
//!
//! The histories are those of the list-append test of Elle. Every value is a list, and every
//! write appends an element that is unique to its key. One read therefore shows the order of all
//! the writes before it, and from those orders follows which transaction must precede which. The
//! history is serializable if each read is a possible one and no transaction must precede itself.
//!
//! The checker knows no timestamps and shares no logic with the database, so that a mistake there
//! cannot hide here. It takes all lists to start empty, and demands neither real-time order nor the
//! order of a process.
//!
//! ```
//! use bdisk_sim::history::{Class, Event, Kind, Op, check};
//!
//! let skew = |process, read, write| {
//!     let ops = vec![Op::read(read, [0; 0]), Op::append(write, 1)];
//!     Event { kind: Kind::Ok, process, ops }
//! };
//! let verdict = check(&[skew(0, "x", "y"), skew(1, "y", "x")])?;
//! assert_eq!(verdict.anomalies[0].class, Class::G2);
//! # Ok::<(), bdisk_text::Error>(())
//! ```

mod checker;
mod event;
mod graph;
mod list;
mod verdict;

use std::io::{self, BufRead, Read, Write};

use bdisk_text::Error;
use bdisk_text::units::format_size;

pub use checker::Checker;
pub use event::{Atom, Event, Kind, Op};
pub use verdict::{Anomaly, Class, Dependency, Relation, Verdict};

const MAX_LINE_BYTES: u64 = 64 << 20;

/// Checks a history in memory. Events are numbered from 1, as the lines that [`write()`] gives them.
pub fn check(events: &[Event]) -> Result<Verdict, Error> {
    let mut checker = Checker::default();
    (1..).zip(events).try_for_each(|(line, event)| checker.add(line, event))?;
    checker.finish()
}

/// Checks a history of JSON Lines as it is read.
pub fn check_json_lines(mut input: impl BufRead) -> Result<Verdict, Error> {
    let mut checker = Checker::default();
    let mut buffer = Vec::new();
    for line in 1.. {
        buffer.clear();
        let read = input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut buffer);
        match read.map_err(|error| Error::new(format!("cannot read it: {error}")))? as u64 {
            0 => break,
            MAX_LINE_BYTES => {
                let limit = format_size(MAX_LINE_BYTES);
                return Err(Error::on_line(line, format!("{limit} long; write one event a line")));
            }
            _ => {}
        }
        let json = buffer.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&buffer).trim_ascii_end();
        if !json.is_empty() {
            let event = Event::from_json(json).map_err(|problem| Error::on_line(line, problem))?;
            checker.add(line, &event)?;
        }
    }
    checker.finish()
}

/// Writes events as JSON Lines. `out` should be buffered.
pub fn write<'a>(
    events: impl IntoIterator<Item = &'a Event>,
    mut out: impl Write,
) -> io::Result<()> {
    events.into_iter().try_for_each(|event| {
        serde_json::to_writer(&mut out, event)?;
        out.write_all(b"\n")
    })
}
