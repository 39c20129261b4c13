//! The values of the `--batch-by` column, and their order.

use std::collections::HashMap;

use bdisk_text::Error;
use clap::ValueEnum;

use super::date::{self, DateOrder};
use super::number::Number;
use crate::table::{Column, Row, quoted};

/// What the values of the column mean.
#[derive(Clone, Copy, ValueEnum)]
pub(super) enum BatchOrder {
    Number,
    Date,
    /// In the order of their bytes
    Text,
}

/// Numbers the column's distinct values as they appear.
pub(super) struct Batches {
    column: Column,
    /// A value's number and first line.
    seen: HashMap<String, (usize, usize)>,
}

struct Label {
    text: String,
    line: usize,
}

/// The batches in order. Spellings of one number or date share a rank.
pub(super) struct Ranking {
    labels: Vec<Label>,
    /// By the number that [`Batches::of`] gave.
    pub(super) ranks: Vec<usize>,
}

impl Ranking {
    /// A spelling of the value at `rank`, for messages.
    pub(super) fn label(&self, rank: usize) -> &str {
        self.ranks.iter().position(|&r| r == rank).map_or("", |index| &self.labels[index].text)
    }
}

impl Batches {
    pub(super) fn new(column: Column) -> Self {
        Self { column, seen: HashMap::new() }
    }

    /// The number of the batch that `row` is in.
    pub(super) fn of(&mut self, row: &Row) -> Result<usize, Error> {
        let text = row.text(&self.column)?.unwrap_or_default();
        let text = text.trim();
        if text.is_empty() {
            let name = quoted(self.column.name());
            return Err(
                row.error(format!("{name} is empty, so the row is in no batch; fill it in"))
            );
        }
        if let Some(&(number, _)) = self.seen.get(text) {
            return Ok(number);
        }
        let number = self.seen.len();
        self.seen.insert(text.to_owned(), (number, row.line()));
        Ok(number)
    }

    pub(super) fn rank(
        self,
        order: Option<BatchOrder>,
        date_order: Option<DateOrder>,
    ) -> Result<Ranking, Error> {
        let mut seen: Vec<_> = self.seen.into_iter().collect();
        seen.sort_unstable_by_key(|&(_, (number, _))| number);
        let labels: Vec<_> =
            seen.into_iter().map(|(text, (_, line))| Label { text, line }).collect();
        let ranks = match (order, date_order) {
            (Some(BatchOrder::Text), _) => as_text(&labels),
            (Some(BatchOrder::Number), _) => as_numbers(&labels)?,
            (Some(BatchOrder::Date), _) | (None, Some(_)) => as_dates(&labels, date_order)?,
            (None, None) => as_detected(&labels)?,
        };
        Ok(Ranking { labels, ranks })
    }
}

/// Text order is the last resort: it would put 10 before 9, and April before January.
fn as_detected(labels: &[Label]) -> Result<Vec<usize>, Error> {
    let is_number = |label: &Label| Number::parse(&label.text).is_some();
    let is_date = |label: &Label| {
        date::resembles(&label.text)
            || DateOrder::value_variants().iter().any(|&o| date::parse(&label.text, o).is_some())
    };
    let is_figure = |label: &Label| {
        label.text.contains(char::is_numeric) && !label.text.contains(char::is_alphabetic)
    };
    if let Ok(ranks) = as_numbers(labels) {
        // `01.2020` is a number and a month.
        return match as_dates(labels, None).ok().and_then(|dates| dispute(labels, &ranks, &dates)) {
            Some(label) => {
                Err(label.error("may be a number or a date; say which with --batch-order"))
            }
            None => Ok(ranks),
        };
    }
    if labels.iter().any(|label| is_date(label) && !is_number(label)) {
        as_dates(labels, None)
    } else if labels.iter().any(|label| is_number(label) || is_figure(label)) {
        as_numbers(labels)
    } else {
        Ok(as_text(labels))
    }
}

fn as_text(labels: &[Label]) -> Vec<usize> {
    ranks(&labels.iter().map(|label| &label.text).collect::<Vec<_>>())
}

fn as_numbers(labels: &[Label]) -> Result<Vec<usize>, Error> {
    ranks_by(labels, Number::parse).map_err(|label| {
        label.error("is not a number like 1234.5; correct it, or pass --batch-order text")
    })
}

/// An order of day and month is ruled out by any date that it cannot read. If several are left,
/// they must agree.
fn as_dates(labels: &[Label], stated: Option<DateOrder>) -> Result<Vec<usize>, Error> {
    let mut agreed: Option<Vec<usize>> = None;
    let mut misfits = Vec::new();
    for &order in stated.as_ref().map_or(DateOrder::value_variants(), std::slice::from_ref) {
        match (ranks_by(labels, |text| date::parse(text, order)), &agreed) {
            (Err(misfit), _) => misfits.push(misfit),
            (Ok(ranks), None) => agreed = Some(ranks),
            (Ok(ranks), Some(agreed)) => {
                if let Some(label) = dispute(labels, agreed, &ranks) {
                    return Err(label.error(
                        "can be read as more than one date, and the order of batches depends on \
                         it; pass --date-order dmy, mdy or ymd",
                    ));
                }
            }
        }
    }
    // The reading that got furthest is the likeliest, so its misfit is the one to correct.
    match (agreed, misfits.into_iter().max_by_key(|label| label.line)) {
        (None, Some(misfit)) => Err(misfit.error(
            "is not a date, or not in the order of the others; write it like 2020-01-31, \
             or pass --batch-order text",
        )),
        (agreed, _) => Ok(agreed.unwrap_or_default()),
    }
}

/// The first label on which two rankings differ.
fn dispute<'a>(labels: &'a [Label], a: &[usize], b: &[usize]) -> Option<&'a Label> {
    a.iter().zip(b).position(|(a, b)| a != b).map(|index| &labels[index])
}

/// Ranks labels by meaning, or gives the first that has none.
fn ranks_by<T: Ord>(
    labels: &[Label],
    meaning: impl Fn(&str) -> Option<T>,
) -> Result<Vec<usize>, &Label> {
    let meanings = labels.iter().map(|label| meaning(&label.text).ok_or(label));
    Ok(ranks(&meanings.collect::<Result<Vec<_>, _>>()?))
}

/// For each value, how many distinct values are less.
fn ranks<T: Ord>(values: &[T]) -> Vec<usize> {
    let mut sorted: Vec<_> = (0..values.len()).collect();
    sorted.sort_unstable_by_key(|&index| &values[index]);
    let mut ranks = vec![0; values.len()];
    for (rank, equals) in sorted.chunk_by(|&a, &b| values[a] == values[b]).enumerate() {
        equals.iter().for_each(|&index| ranks[index] = rank);
    }
    ranks
}

impl Label {
    fn error(&self, complaint: &str) -> Error {
        Error::on_line(self.line, format!("the batch {} {complaint}", quoted(&self.text)))
    }
}
