//! Line charts with error bars, as SVG.

use std::fmt;

use plotters::prelude::*;

use super::table::plain;
use super::{Estimate, Row, Table};

const SIZE: (u32, u32) = (760, 400);
/// The legend has the width beyond this to itself, so that it hides no line.
const PLOT_WIDTH: u32 = 540;
const FONT: (&str, u32) = ("sans-serif", 16);
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(136, 136, 136),
    RGBColor(123, 50, 148),
];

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

    fn draw(&self, svg: &mut String) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let page = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        page.fill(&WHITE)?;
        let (plot, legend) = page.split_horizontally(PLOT_WIDTH);

        let points = self.lines.iter().flat_map(|line| &line.points);
        let highest = points.map(|(_, at)| at.mean + at.margin).fold(0.005, f64::max);
        let mut chart = ChartBuilder::on(&plot)
            .caption(&self.title, FONT)
            .margin(10)
            .x_label_area_size(45)
            .y_label_area_size(60)
            .build_cartesian_2d(-0.5..self.ticks.len() as f64 - 0.5, 0.0..highest * 1.05)?;
        // Tick `n` lies at `n`. Any label that falls between two ticks stays empty.
        let tick_name = |x: &f64| {
            let tick = self.ticks.get(x.round() as usize).filter(|_| (x - x.round()).abs() < 1e-6);
            tick.cloned().unwrap_or_default()
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .label_style(FONT)
            .x_desc(self.axis)
            .x_labels(self.ticks.len() + 1)
            .x_label_formatter(&tick_name)
            .y_labels(8)
            .draw()?;

        for ((line, colour), row) in self.lines.iter().zip(COLOURS.iter().cycle()).zip(0..) {
            let points = || line.points.iter().map(|&(tick, estimate)| (tick as f64, estimate));
            chart.draw_series(LineSeries::new(points().map(|(x, at)| (x, at.mean)), colour))?;
            chart.draw_series(points().map(|(x, Estimate { mean, margin })| {
                let lowest = (mean - margin).max(0.0);
                ErrorBar::new_vertical(x, lowest, mean, mean + margin, colour.filled(), 6)
            }))?;
            legend.draw_text(&line.name, &FONT.into_font().color(colour), (4, 36 + 18 * row))?;
        }
        page.present()
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(|_| fmt::Error)?;
        f.write_str(&svg)
    }
}
