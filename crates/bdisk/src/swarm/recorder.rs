//! A history as it happens: each event goes to the checker, and to a file if there is one.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use bdisk_agent::ErrorKind;
use bdisk_sim::history::{self, Atom, Checker, Event, Kind, Op, Verdict};
use parking_lot::Mutex;

use crate::exit::bad_input;

#[derive(Default)]
pub(super) struct Recorder(Mutex<Log>);

#[derive(Default)]
struct Log {
    checker: Checker,
    lines: usize,
    file: Option<(PathBuf, BufWriter<File>)>,
    /// Every element whose append was acknowledged.
    acknowledged: HashSet<Atom>,
    /// Nothing is recorded after it.
    error: Option<anyhow::Error>,
}

impl Log {
    fn add(&mut self, event: &Event) -> anyhow::Result<()> {
        self.lines += 1;
        self.write(|file| history::write([event], file))?;
        if event.kind == Kind::Ok {
            self.acknowledged.extend(event.ops.iter().filter_map(|op| match op {
                Op::Append { element, .. } => Some(element.clone()),
                Op::Read { .. } => None,
            }));
        }
        Ok(self.checker.add(self.lines, event)?)
    }

    fn write(
        &mut self,
        write: impl FnOnce(&mut BufWriter<File>) -> std::io::Result<()>,
    ) -> anyhow::Result<()> {
        let Some((path, file)) = &mut self.file else { return Ok(()) };
        write(file).with_context(|| cannot_write(path))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write the history to {}", path.display())
}

impl Recorder {
    pub(super) fn to_file(path: &Path) -> anyhow::Result<Self> {
        let file = File::create(path)
            .map_err(|error| bad_input(format!("{}: {error}", cannot_write(path))))?;
        let file = Some((path.to_owned(), BufWriter::new(file)));
        Ok(Self(Mutex::new(Log { file, ..Log::default() })))
    }

    /// Records that a transaction begins. Its reads have no results yet.
    pub(super) fn invoke(&self, process: u64, ops: Vec<Op>) -> Attempt<'_> {
        let event = Event { kind: Kind::Invoke, process, ops };
        self.record(&event);
        Attempt { recorder: self, event: Event { kind: Kind::Info, ..event } }
    }

    fn record(&self, event: &Event) {
        let mut log = self.0.lock();
        if log.error.is_none() {
            log.error = log.add(event).err();
        }
    }

    /// Ends the history. Returns the verdict on it, and the elements whose appends were acknowledged.
    pub(super) fn finish(&self) -> anyhow::Result<(Verdict, HashSet<Atom>)> {
        let mut log = std::mem::take(&mut *self.0.lock());
        log.error.take().map_or(Ok(()), Err)?;
        log.write(Write::flush)?;
        Ok((log.checker.finish()?, log.acknowledged))
    }
}

/// A running transaction. Dropping it records the outcome, which is unknown if it was cut short.
pub(super) struct Attempt<'a> {
    recorder: &'a Recorder,
    event: Event,
}

impl Attempt<'_> {
    /// `outcome` has the steps with what they read, if the transaction committed.
    pub(super) fn end(mut self, outcome: bdisk_agent::Result<Vec<Op>>) -> bdisk_agent::Result<()> {
        self.event.kind = match &outcome {
            Ok(_) => Kind::Ok,
            Err(error) if error.kind() == ErrorKind::Unknown => Kind::Info,
            Err(_) => Kind::Fail,
        };
        self.event.ops = outcome?;
        Ok(())
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.recorder.record(&self.event);
    }
}
