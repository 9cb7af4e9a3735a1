//! Samples by series and position, as a table, a CSV file and a plot.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::plot;

/// Where a figure's numbers come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Measured,
    Simulated,
    /// Each series says which it is.
    Both,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Measured => "measured",
            Self::Simulated => "simulated",
            Self::Both => "measured and simulated",
        })
    }
}

/// The samples of one series at one position.
#[derive(Debug)]
pub struct Point {
    pub series: String,
    pub x: String,
    /// Ascending, and never empty.
    samples: Vec<f64>,
}

impl Point {
    pub fn median(&self) -> f64 {
        let count = self.samples.len();
        f64::midpoint(self.samples[(count - 1) / 2], self.samples[count / 2])
    }

    pub fn range(&self) -> (f64, f64) {
        (self.samples[0], self.samples[self.samples.len() - 1])
    }
}

/// It is drawn as lines if every position is a number, and otherwise as bars.
#[derive(Debug)]
pub struct Figure {
    name: String,
    pub source: Source,
    pub title: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub points: Vec<Point>,
    /// Positions at which something happened.
    pub marks: Vec<f64>,
}

impl Figure {
    pub fn new(name: &str, source: Source, title: &str, x_label: &'static str, y_label: &'static str) -> Self {
        Self { name: name.into(), source, title: title.into(), x_label, y_label, points: Vec::new(), marks: Vec::new() }
    }

    pub fn add(&mut self, series: impl fmt::Display, x: impl fmt::Display, sample: f64) {
        let (series, x) = (series.to_string(), x.to_string());
        match self.points.iter_mut().find(|point| point.series == series && point.x == x) {
            Some(point) => point.samples.insert(point.samples.partition_point(|other| *other < sample), sample),
            None => self.points.push(Point { series, x, samples: vec![sample] }),
        }
    }

    pub fn write(&self, directory: &Path) -> Result<()> {
        let (table, picture) = (directory.join(format!("{}.csv", self.name)), format!("{}.svg", self.name));
        self.write_csv(&table).with_context(|| table.display().to_string())?;
        plot::draw(self, &directory.join(&picture)).context(picture)
    }

    fn write_csv(&self, path: &Path) -> Result<()> {
        let mut csv = csv::Writer::from_path(path)?;
        csv.write_record(["source", "series", self.x_label, self.y_label, "least", "most", "runs"])?;
        for point in &self.points {
            let [median, least, most] = numbers(point);
            let (source, runs) = (self.source.to_string(), point.samples.len().to_string());
            csv.write_record([&source, &point.series, &point.x, &median, &least, &most, &runs])?;
        }
        Ok(csv.flush()?)
    }
}

fn numbers(point: &Point) -> [String; 3] {
    let (least, most) = point.range();
    [point.median(), least, most].map(|value| format!("{value:.*}", if value.abs() < 100.0 { 2 } else { 0 }))
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// A timeline is too long to read as a table.
        const MAX_ROWS: usize = 48;
        writeln!(f, "{}: {}, {} ({})", self.name, self.title, self.y_label, self.source)?;
        for point in self.points.iter().filter(|_| self.points.len() <= MAX_ROWS) {
            let [median, least, most] = numbers(point);
            let range = if point.samples.len() > 1 { format!("  ({least} to {most})") } else { String::new() };
            writeln!(f, "  {:<34}{:<30}{median:>9}{range}", point.series, point.x)?;
        }
        Ok(())
    }
}

/// Throughput and latency of the same runs.
pub struct Pair([Figure; 2]);

impl Pair {
    pub fn new(name: &str, source: Source, title: &str, x_label: &'static str) -> Self {
        let figure = |kind: &str, unit| Figure::new(&format!("{name}-{kind}"), source, title, x_label, unit);
        Self([figure("throughput", "writes/s"), figure("latency", "mean write latency, ms")])
    }

    pub fn add(&mut self, series: impl fmt::Display, x: impl fmt::Display, (per_second, mean_ms): (f64, f64)) {
        crate::progress(format_args!("{series}, {x}: {per_second:.0} writes/s, {mean_ms:.1} ms"));
        self.0[0].add(&series, &x, per_second);
        self.0[1].add(&series, &x, mean_ms);
    }

    pub fn figures(self) -> Vec<Figure> {
        self.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_is_written_with_its_source_median_and_range() {
        let directory = tempfile::tempdir().unwrap();
        for x in ["4", "a, b"] {
            let mut figure = Figure::new("f", Source::Simulated, "Title", "clusters", "writes/s");
            [300.0, 100.0, 5000.0].into_iter().for_each(|sample| figure.add("one", x, sample));
            figure.write(directory.path()).unwrap();
            let read = |name| std::fs::read_to_string(directory.path().join(name)).unwrap();
            assert!(read("f.csv").replace('"', "").ends_with(&format!("simulated,one,{x},300,100,5000,3\n")));
            assert!(read("f.svg").contains("Title (simulated)"));
        }
    }
}
