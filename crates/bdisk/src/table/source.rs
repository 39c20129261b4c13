//! A file or standard input, read and decoded.

use std::fs::File;
use std::path::{Path, PathBuf};

use bdisk_text::Error;

use super::encoding::Encoding;
use crate::exit::bad_input;

/// A table is held in memory, so that all of it is checked before any of it is used.
const MAX_FILE_BYTES: u64 = 4 << 30;

/// The options that settle what a file leaves open.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Reading the table")]
pub(crate) struct Dialect {
    /// The file's encoding, such as windows-1250 or shift_jis [default: detected]
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
    /// The character between fields, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    pub(super) delimiter: Option<u8>,
    /// The line that names the columns; what is above it is skipped [default: detected]
    #[arg(long, value_name = "N")]
    pub(super) header_line: Option<usize>,
    /// The first row is data, and the columns are named 1, 2, 3…
    #[arg(long, conflicts_with = "header_line")]
    pub(crate) no_header: bool,
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" | b"\t" => Ok(b'\t'),
        &[byte] if byte.is_ascii_punctuation() && byte != b'"' => Ok(byte),
        _ => Err("give one punctuation mark, such as ';', or the word tab"),
    }
}

/// The text of a table, and the name to call it by.
pub(crate) struct Source {
    name: PathBuf,
    text: String,
    dialect: Dialect,
}

impl Source {
    /// Reads `path`, or standard input for `-`.
    pub(crate) fn read(path: &Path, dialect: &Dialect) -> anyhow::Result<Self> {
        let (name, bytes) = if path == Path::new("-") {
            (Path::new("standard input"), bdisk_text::read_bytes(std::io::stdin(), MAX_FILE_BYTES))
        } else {
            let file = File::open(path).map_err(|e| Error::new(format!("cannot read it: {e}")));
            (path, file.and_then(|file| bdisk_text::read_bytes(file, MAX_FILE_BYTES)))
        };
        let mut source = Self { name: name.into(), text: String::new(), dialect: dialect.clone() };
        source.text = bytes.and_then(|bytes| source.decode(&bytes)).map_err(|e| source.blame(e))?;
        Ok(source)
    }

    /// Makes `error` bad input in this file.
    pub(crate) fn blame(&self, error: Error) -> anyhow::Error {
        bad_input(error.in_file(&self.name))
    }

    /// Logs something about this file that its owner should know.
    pub(crate) fn warn(&self, warning: Error) {
        tracing::warn!("{}", warning.in_file(&self.name));
    }

    pub(crate) fn dialect(&self) -> &Dialect {
        &self.dialect
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    /// By content as well as by name, since standard input has no name.
    pub(super) fn is_json(&self) -> bool {
        let extension = self.name.extension().unwrap_or_default();
        let named = ["json", "jsonl", "ndjson"].iter().any(|e| extension.eq_ignore_ascii_case(e));
        let mut marks = (self.text.lines())
            .skip_while(|line| line.starts_with("//") || line.starts_with('#'))
            .flat_map(str::chars)
            .filter(|c| !c.is_whitespace());
        // A header may start with a bracket too: `[id],[name]`.
        let opens = match marks.next() {
            Some('[') => !marks.next().is_some_and(char::is_alphabetic),
            first => first == Some('{'),
        };
        self.dialect.delimiter.is_none() && (named || opens)
    }

    fn decode(&self, bytes: &[u8]) -> Result<String, Error> {
        let advice = "name its encoding with --encoding";
        let stated = self.dialect.encoding.as_ref().map(|encoding| encoding as _);
        let decoded = bdisk_text::decode_with(bytes, stated).map_err(|error| {
            // An error with no line is about the kind of file, which no encoding changes.
            let advised = |line| Error::on_line(line, format!("{}, or {advice}", error.message()));
            error.line().map(advised).unwrap_or(error)
        })?;
        if let Some(line) = decoded.guessed_at_line {
            let message = format!("not UTF-8, so read as Windows-1252; if that is wrong, {advice}");
            self.warn(Error::on_line(line, message));
        }
        if decoded.text.trim_start().starts_with("```") {
            return Err(Error::on_line(1, "a Markdown code fence; remove the lines of backticks"));
        }
        Ok(decoded.text.into_owned())
    }
}
