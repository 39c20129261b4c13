//! A transaction as a TOML file.

use std::path::Path;
use std::str::FromStr;

use bdisk_agent_core::{Error, Result};
use bdisk_text::units::parse_duration;
use bdisk_wire::offline::{Mode, Script};
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use crate::{Lease, Step, Transaction, invalid};

const FILE_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    drop: Vec<String>,
    #[serde(default)]
    step: Vec<FileStep>,
    #[serde(default)]
    lease: Vec<Spanned<FileLease>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileStep {
    name: String,
    #[serde(default)]
    after: Vec<String>,
    #[serde(default)]
    params: toml::Table,
    run: Spanned<String>,
    accept: Option<Spanned<String>>,
    #[serde(default)]
    irrelevant: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileLease {
    key: Option<String>,
    prefix: Option<String>,
    mode: Mode,
    #[serde(rename = "for")]
    length: Spanned<String>,
}

impl Transaction {
    /// Reads a transaction's file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = bdisk_text::read_file(path, FILE_BYTES).map_err(invalid)?;
        parse(&text).map_err(|error| invalid(error.in_file(path)))
    }
}

/// Reads the text of a transaction's file.
impl FromStr for Transaction {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse(text).map_err(invalid)
    }
}

fn parse(text: &str) -> Result<Transaction, bdisk_text::Error> {
    // A script must mean the same whichever editor saved it.
    let text = &text.replace("\r\n", "\n");
    let File { drop, step, lease } = bdisk_text::parse_toml(text)?;
    Ok(Transaction {
        steps: step.into_iter().map(|step| step.build(text)).collect(),
        leases: lease
            .into_iter()
            .map(|lease| build_lease(text, lease))
            .collect::<Result<_, _>>()?,
        dropped: drop,
    })
}

impl FileStep {
    fn build(self, text: &str) -> Step {
        let mut step = Step::new(self.name, "");
        step.step.run = script(text, self.run);
        step.step.accept = self.accept.map(|accept| script(text, accept));
        step.step.after = self.after;
        let step = self.irrelevant.into_iter().fold(step, Step::irrelevant);
        self.params.into_iter().fold(step, |step, (name, value)| step.param(name, json(value)))
    }
}

fn script(text: &str, source: Spanned<String>) -> Script {
    let (before, quoted) = text.split_at(source.span().start);
    // TOML drops a line end that comes right after the opening quotes.
    let starts_below = quoted.starts_with("'''\n") || quoted.starts_with("\"\"\"\n");
    let first_line = 1 + before.matches('\n').count() as u32 + u32::from(starts_below);
    Script { text: source.into_inner(), first_line: Some(first_line) }
}

/// Dates and times become text, as they were written.
fn json(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(whole) => whole.into(),
        toml::Value::Float(number) => number.into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(json).collect(),
        toml::Value::Table(fields) => fields.into_iter().map(|(name, v)| (name, json(v))).collect(),
    }
}

fn build_lease(text: &str, lease: Spanned<FileLease>) -> Result<Lease, bdisk_text::Error> {
    let start = lease.span().start;
    let FileLease { key, prefix, mode, length } = lease.into_inner();
    let length = parse_duration(length.get_ref())
        .map_err(|error| bdisk_text::Error::at(text, length.span().start, error.message()))?;
    match (key, prefix) {
        (Some(key), None) => Ok(Lease::key(key, mode, length)),
        (None, Some(prefix)) => Ok(Lease::prefix(prefix, mode, length)),
        _ => Err(bdisk_text::Error::at(text, start, "a lease needs either `key` or `prefix`")),
    }
}
