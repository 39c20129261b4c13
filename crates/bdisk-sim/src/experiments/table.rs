//! Results with their confidence intervals, as text and as JSON.

use std::fmt;

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;

use super::Sample;

/// A mean over independent runs. It is not finite if some run had nothing to measure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The mean.
    pub mean: f64,
    /// Half the width of its 95% confidence interval.
    pub margin: f64,
}

impl Estimate {
    fn of(values: &[f64]) -> Self {
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|v| (v - mean).powi(2)).sum::<f64>() / (count - 1.0);
        Self { mean, margin: student_t(values.len() - 1) * (variance / count).sqrt() }
    }
}

/// The 97.5th percentile of Student's t. Past the table, a series that is within 0.2% of it.
fn student_t(freedom: usize) -> f64 {
    let table = [f64::NAN, 12.706, 4.303, 3.182, 2.776, 2.571];
    let inverse = 1.0 / freedom as f64;
    table.get(freedom).copied().unwrap_or(1.96 + inverse * (2.372 + 3.2 * inverse))
}

/// Enough decimals for three digits, up to three.
fn decimals(value: f64) -> usize {
    [100.0, 10.0, 1.0].into_iter().filter(|&limit| value < limit).count()
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.mean.is_finite() {
            return f.write_str("-");
        }
        let decimals = decimals(self.mean);
        write!(f, "{:.decimals$} ±{:.decimals$}", self.mean, self.margin)
    }
}

/// One setting of the parameters, and what was measured there.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub(super) labels: Vec<(&'static str, Value)>,
    pub(super) measures: Vec<(&'static str, Estimate)>,
}

/// One flat object. The margin of measure `m` is `m_ci95`.
impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        for (name, value) in &self.labels {
            map.serialize_entry(name, value)?;
        }
        for (name, estimate) in &self.measures {
            map.serialize_entry(name, &estimate.mean)?;
            map.serialize_entry(&format!("{name}_ci95"), &estimate.margin)?;
        }
        map.end()
    }
}

/// A label without JSON's quotes.
pub(super) fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// The results of an experiment. All rows have the same columns.
#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    pub(super) name: &'static str,
    /// The label whose values get a chart each.
    pub(super) facet: Option<&'static str>,
    pub(super) rows: Vec<Row>,
}

impl Table {
    pub(super) fn new(name: &'static str, facet: Option<&'static str>) -> Self {
        Self { name, facet, rows: Vec::new() }
    }

    pub(super) fn add(&mut self, labels: Vec<(&'static str, Value)>, runs: &[Sample]) {
        let names = runs.first().into_iter().flatten().map(|&(name, _)| name);
        let measures = names.enumerate().map(|(column, name)| {
            let values: Vec<_> = runs.iter().map(|run| run[column].1).collect();
            (name, Estimate::of(&values))
        });
        self.rows.push(Row { labels, measures: measures.collect() });
    }

    /// Its rows.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(first) = self.rows.first() else { return Ok(()) };
        let names = first.labels.iter().map(|l| l.0).chain(first.measures.iter().map(|m| m.0));
        let mut lines: Vec<Vec<String>> = vec![names.map(str::to_owned).collect()];
        for row in &self.rows {
            let labels = row.labels.iter().map(|(_, value)| plain(value));
            lines.push(labels.chain(row.measures.iter().map(|m| m.1.to_string())).collect());
        }
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
        let widths: Vec<_> = (0..lines[0].len()).filter_map(width).collect();
        for line in &lines {
            let cells = line.iter().zip(&widths).map(|(cell, &width)| format!("{cell:>width$}"));
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  "))?;
        }
        f.write_str("± is the 95% confidence interval of the mean")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_are_those_of_students_t() {
        assert_eq!(Estimate::of(&[1.0, 2.0, 3.0, 4.0, 5.0]).to_string(), "3.00 ±1.96");
        assert_eq!(Estimate::of(&[1.0, f64::NAN]).to_string(), "-");
        for (freedom, t) in [(6, 2.447), (10, 2.228), (30, 2.042), (120, 1.980)] {
            assert!((student_t(freedom) / t - 1.0).abs() < 0.002, "{freedom}");
        }
    }
}
