//! Lines from a terminal, with editing and history, or from a file or pipe.

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::Context;
use bdisk_wire::limits;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

/// Room for the longest key and value, however they are quoted.
const LINE_BYTES: usize = 8 * limits::VALUE_BYTES;

pub(super) enum Input {
    Terminal(Box<DefaultEditor>),
    Script,
}

/// The words of a line, or why it has none.
pub(super) type Line = Result<Vec<Vec<u8>>, &'static str>;

impl Input {
    pub(super) fn open() -> anyhow::Result<Self> {
        // The editor draws on standard output, which must not get into redirected results.
        if !(io::stdin().is_terminal() && io::stdout().is_terminal()) {
            return Ok(Self::Script);
        }
        Ok(Self::Terminal(Box::new(DefaultEditor::new().context("cannot use the terminal")?)))
    }

    pub(super) fn is_terminal(&self) -> bool {
        matches!(self, Self::Terminal(_))
    }

    /// `None` at the end of the input.
    pub(super) fn next(&mut self, prompt: &str) -> anyhow::Result<Option<Line>> {
        let Self::Terminal(editor) = self else {
            return read_line(&mut io::stdin().lock()).context("cannot read standard input");
        };
        match editor.readline(prompt) {
            Ok(line) => {
                editor.add_history_entry(&line)?;
                Ok(Some(split(line.as_bytes())))
            }
            Err(ReadlineError::Interrupted) => Ok(Some(Ok(Vec::new()))),
            Err(ReadlineError::Eof) => Ok(None),
            Err(error) => Err(error).context("cannot read from the terminal"),
        }
    }
}

fn read_line(reader: &mut impl BufRead) -> io::Result<Option<Line>> {
    let mut line = Vec::new();
    if reader.take(LINE_BYTES as u64).read_until(b'\n', &mut line)? == 0 {
        return Ok(None);
    }
    if line.len() == LINE_BYTES && !line.ends_with(b"\n") {
        reader.skip_until(b'\n')?;
        return Ok(Some(Err("the line is past the limit of 8 MiB; a value has up to 1 MiB")));
    }
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    Ok(Some(split(line.strip_suffix(b"\r").unwrap_or(line))))
}

fn split(line: &[u8]) -> Line {
    shlex::bytes::split(line).ok_or("the line ends inside a quotation or after a backslash")
}
