//! Line charts with error bars, as SVG.

use std::fmt;

use super::table::{decimals, plain};
use super::{Estimate, Row, Table};

const LEFT: f64 = 70.0;
const RIGHT: f64 = 530.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = 350.0;
const COLOURS: [&str; 9] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000", "#888", "#7b3294"];

/// One measure against one parameter. It displays as an SVG file.
#[derive(Debug)]
pub struct Chart {
    title: String,
    axis: &'static str,
    /// The parameter's values, which are spaced evenly.
    ticks: Vec<String>,
    lines: Vec<Line>,
}

#[derive(Debug)]
struct Line {
    name: String,
    /// Each with the index of its tick.
    points: Vec<(usize, Estimate)>,
}

impl Table {
    /// A chart for each measure, against the numeric parameter that has the most values.
    pub fn charts(&self) -> Vec<Chart> {
        let Some(first) = self.rows.first() else { return Vec::new() };
        let columns = || 0..first.labels.len();
        let facet = columns().find(|&column| Some(first.labels[column].0) == self.facet);
        let others = || columns().filter(|&column| Some(column) != facet);
        let numeric = others().filter(|&column| first.labels[column].1.is_number());
        let Some(axis) = numeric.max_by_key(|&column| self.values(column).len()) else {
            return Vec::new();
        };
        let series: Vec<_> = others().filter(|&c| c != axis && self.values(c).len() > 1).collect();

        let mut charts = Vec::new();
        for part in facet.map_or(vec![String::new()], |column| self.values(column)) {
            let is_part = |row: &&Row| facet.is_none_or(|c| plain(&row.labels[c].1) == part);
            for (measure, (name, _)) in first.measures.iter().enumerate() {
                let mut chart = Chart {
                    title: format!("{} {name} {part}", self.name).trim_end().to_owned(),
                    axis: first.labels[axis].0,
                    ticks: self.values(axis),
                    lines: Vec::new(),
                };
                for row in self.rows.iter().filter(is_part) {
                    let tick = plain(&row.labels[axis].1);
                    chart.plot(legend(row, &series), &tick, row.measures[measure].1);
                }
                charts.push(chart);
            }
        }
        charts
    }

    /// The different values of a label, as they first appear.
    fn values(&self, column: usize) -> Vec<String> {
        let mut values = Vec::new();
        for value in self.rows.iter().map(|row| plain(&row.labels[column].1)) {
            if !values.contains(&value) {
                values.push(value);
            }
        }
        values
    }
}

fn legend(row: &Row, columns: &[usize]) -> String {
    let labels = columns.iter().map(|&column| &row.labels[column]);
    let words = labels.map(|(name, v)| v.as_str().map_or(format!("{name} {v}"), str::to_owned));
    words.collect::<Vec<_>>().join(", ")
}

impl Chart {
    /// A name that no other chart of its table has.
    pub fn file_name(&self) -> String {
        format!("{}.svg", self.title.replace(' ', "-"))
    }

    fn plot(&mut self, name: String, tick: &str, estimate: Estimate) {
        let tick = self.ticks.iter().position(|known| known == tick);
        let point = tick.filter(|_| estimate.margin.is_finite()).map(|tick| (tick, estimate));
        match self.lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.points.extend(point),
            None => self.lines.push(Line { name, points: Vec::from_iter(point) }),
        }
    }

    fn x(&self, tick: usize) -> f64 {
        LEFT + (RIGHT - LEFT) * (tick as f64 + 0.5) / self.ticks.len() as f64
    }

    /// A round distance between grid lines, and how many of them cover every error bar.
    fn grid(&self) -> (f64, u32) {
        let points = self.lines.iter().flat_map(|line| &line.points);
        let highest = points.map(|(_, at)| at.mean + at.margin).fold(0.005, f64::max);
        let power = 10f64.powf((highest / 5.0).log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|step| step * power * 5.0 >= highest);
        let step = step.unwrap_or(10.0) * power;
        (step, (highest / step).ceil() as u32)
    }
}

fn text(f: &mut fmt::Formatter<'_>, (x, y): (f64, f64), anchor: &str, words: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (step, steps) = self.grid();
        let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value.max(0.0) / (step * f64::from(steps));
        let middle = (LEFT + RIGHT) / 2.0;
        let font = r#"font-family="sans-serif" font-size="13""#;
        writeln!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 400" {font}>"#)?;
        writeln!(f, r#"<rect width="760" height="400" fill="white"/>"#)?;
        text(f, (middle, TOP - 18.0), "middle", &self.title)?;
        text(f, (middle, BOTTOM + 40.0), "middle", self.axis)?;
        for value in (0..=steps).map(|line| f64::from(line) * step) {
            writeln!(f, r#"<path d="M{LEFT} {:.1}H{RIGHT}" stroke="gainsboro"/>"#, y(value))?;
            let decimals = decimals(step * 100.0);
            text(f, (LEFT - 8.0, y(value) + 4.0), "end", &format!("{value:.decimals$}"))?;
        }
        for (tick, name) in self.ticks.iter().enumerate() {
            text(f, (self.x(tick), BOTTOM + 20.0), "middle", name)?;
        }
        for ((line, colour), row) in self.lines.iter().zip(COLOURS.iter().cycle()).zip(0..) {
            writeln!(f, r#"<g fill="{colour}">"#)?;
            let (mut path, mut bars) = (String::new(), String::new());
            for &(tick, Estimate { mean, margin }) in &line.points {
                let x = self.x(tick);
                path +=
                    &format!("{}{x:.1} {:.1}", if path.is_empty() { 'M' } else { 'L' }, y(mean));
                bars += &format!("M{x:.1} {:.1}V{:.1}", y(mean - margin), y(mean + margin));
                writeln!(f, r#"<circle cx="{x:.1}" cy="{:.1}" r="3"/>"#, y(mean))?;
            }
            writeln!(f, r#"<path d="{path}{bars}" fill="none" stroke="{colour}"/>"#)?;
            text(f, (RIGHT + 14.0, TOP + 18.0 * f64::from(row)), "start", &line.name)?;
            writeln!(f, "</g>")?;
        }
        writeln!(f, "</svg>")
    }
}
