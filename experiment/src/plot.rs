//! Draws a figure as SVG: the median of each point, with a whisker over its range.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use crate::figure::{Figure, Point};

const SIZE: (u32, u32) = (760, 420);
const LEGEND_COLUMNS: usize = 3;
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

fn distinct<'a>(figure: &'a Figure, part: impl Fn(&'a Point) -> &'a str) -> Vec<&'a str> {
    let mut values = Vec::new();
    for value in figure.points.iter().map(part) {
        if !values.contains(&value) {
            values.push(value);
        }
    }
    values
}

pub fn draw(figure: &Figure, path: &Path) -> Result<()> {
    let (series, positions) = (distinct(figure, |point| &point.series), distinct(figure, |point| &point.x));
    let numbers: Option<Vec<f64>> = positions.iter().map(|x| x.parse().ok()).collect();
    let xs = match &numbers {
        Some(numbers) => numbers.iter().copied().fold(f64::MAX, f64::min)..numbers.iter().copied().fold(0.0, f64::max),
        None => -0.5..positions.len() as f64 - 0.5,
    };
    let top = figure.points.iter().map(|point| point.range().1).fold(f64::MIN_POSITIVE, f64::max) * 1.05;

    let canvas = SVGBackend::new(path, SIZE).into_drawing_area();
    canvas.fill(&WHITE)?;
    let legend_height = 20 * series.len().div_ceil(LEGEND_COLUMNS) as u32 + 8;
    let (area, legend) = canvas.split_vertically(SIZE.1 - legend_height);
    let mut chart = ChartBuilder::on(&area)
        .caption(format!("{} ({})", figure.title, figure.source), ("sans-serif", 19))
        .margin(12)
        .x_label_area_size(42)
        .y_label_area_size(70)
        .build_cartesian_2d(xs, 0.0..top)?;
    let plain = |value: &f64| format!("{}", (value * 100.0).round() / 100.0);
    let named = |x: &f64| positions.get(*x as usize).filter(|_| x.fract() == 0.0).unwrap_or(&"").to_string();
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_labels(if numbers.is_some() { 12 } else { positions.len() })
        .x_label_formatter(if numbers.is_some() { &plain } else { &named })
        .y_label_formatter(&plain)
        .x_desc(figure.x_label)
        .y_desc(figure.y_label)
        .draw()?;
    chart.draw_series(figure.marks.iter().map(|x| PathElement::new([(*x, 0.0), (*x, top)], BLACK.mix(0.5))))?;

    let width = 0.8 / series.len() as f64;
    for (index, (name, colour)) in series.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let place = |point: &Point| {
            let position = positions.iter().position(|x| *x == point.x).unwrap_or_default();
            numbers.as_ref().map_or(position as f64 - 0.4 + width * (index as f64 + 0.5), |numbers| numbers[position])
        };
        let points = || figure.points.iter().filter(|point| point.series == *name).map(|point| (place(point), point));
        let whisker = if numbers.is_some() {
            chart.draw_series(LineSeries::new(points().map(|(x, at)| (x, at.median())), colour.stroke_width(2)))?;
            colour.mix(0.5)
        } else {
            let corners = points().map(|(x, at)| [(x - width * 0.46, 0.0), (x + width * 0.46, at.median())]);
            chart.draw_series(corners.map(|corners| Rectangle::new(corners, colour.filled())))?;
            BLACK.mix(1.0)
        };
        let ranges = points().map(|(x, point)| (x, point.range())).filter(|(_, (least, most))| least < most);
        chart.draw_series(ranges.map(|(x, (least, most))| PathElement::new([(x, least), (x, most)], whisker)))?;

        let (x, y) = (40 + 240 * (index % LEGEND_COLUMNS) as i32, 20 * (index / LEGEND_COLUMNS) as i32);
        legend.draw(&Rectangle::new([(x, y), (x + 12, y + 12)], colour.filled()))?;
        legend.draw(&Text::new(name.to_string(), (x + 18, y + 1), ("sans-serif", 15)))?;
    }
    Ok(canvas.present()?)
}
