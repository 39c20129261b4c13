//! Results on standard output, as text or JSON Lines; logs on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use serde::Serialize;

/// The reader of standard output has gone, which ends a command quietly.
#[derive(Debug)]
pub(crate) struct ClosedPipe;

impl Display for ClosedPipe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for ClosedPipe {}

/// Standard output. Unlike `println!`, it does not panic on a closed pipe.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    /// Whether the user asked for JSON Lines.
    pub(crate) json: bool,
    is_terminal: bool,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        Self { json, is_terminal: io::stdout().is_terminal() }
    }

    /// Writes and flushes one line of text.
    pub(crate) fn line(self, text: impl Display) -> anyhow::Result<()> {
        self.write(|out| writeln!(out, "{text}"))
    }

    /// Writes and flushes one row of JSON.
    pub(crate) fn row(self, row: &impl Serialize) -> anyhow::Result<()> {
        self.line(serde_json::to_string(row)?)
    }

    /// Writes keys and values as one line, parted by tabs: as they are, but escaped on a terminal.
    pub(crate) fn fields(self, to: &mut dyn Write, fields: &[&[u8]]) -> io::Result<()> {
        for (index, field) in fields.iter().enumerate() {
            if index > 0 {
                to.write_all(b"\t")?;
            }
            if self.is_terminal {
                to.write_all(bdisk_text::escape(field).as_bytes())?;
            } else {
                to.write_all(field)?;
            }
        }
        to.write_all(b"\n")
    }

    /// Runs many writes through one buffer, and flushes it.
    pub(crate) fn write(
        self,
        body: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        match body(&mut out).and_then(|()| out.flush()) {
            Ok(()) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ClosedPipe.into()),
            Err(error) => Err(anyhow::Error::new(error).context("cannot write to standard output")),
        }
    }
}

/// Writes one row of JSON, within [`Output::write`].
pub(crate) fn write_row(to: &mut dyn Write, row: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *to, row)?;
    to.write_all(b"\n")
}

/// Logs at the level in `BDISK_LOG`, else at `info`.
pub(crate) fn init_logging() {
    let level = std::env::var("BDISK_LOG").ok().and_then(|level| level.parse().ok());
    tracing_subscriber::fmt()
        .with_max_level(level.unwrap_or(tracing::Level::INFO))
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .init();
}
