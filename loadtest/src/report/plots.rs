//! Draws a report's plots as SVG.

use anyhow::{Result, anyhow};
use plotters::coord::Shift;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Comparison, Report, Sample};

const SIZE: (u32, u32) = (640, 300);
const TITLE_FONT: (&str, u32) = ("sans-serif", 19);
const FONT: (&str, u32) = ("sans-serif", 15);
const GRID: RGBColor = RGBColor(228, 231, 235);

/// Colour-blind readers can tell these apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(90, 90, 90),
];

/// Keeps the file of a long run small.
const POINTS_MAX: usize = 400;

pub struct Plot {
    pub name: &'static str,
    pub svg: String,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type DrawResult = Result<()>;
type Line = (String, Vec<(f64, f64)>);

#[derive(Clone, Copy, PartialEq)]
enum XUnit {
    Seconds,
    /// 1 is the 90th percentile, 2 the 99th.
    Nines,
    /// Multiples of the rate that the server can sustain.
    Multiples,
}

pub fn draw(report: &Report) -> Result<Vec<Plot>> {
    let over_time = |name: &str, value: &dyn Fn(&Sample) -> Option<f64>| {
        let samples = report.timeline.iter().step_by(report.timeline.len().div_ceil(POINTS_MAX).max(1));
        (name.to_owned(), samples.filter_map(|sample| Some((sample.seconds, value(sample)?))).collect())
    };
    let memory = over_time("", &|sample| Some(sample.resident_bytes? as f64 / 1e6));
    let devices = over_time("", &|sample| Some(sample.signed_in as f64));
    let cpu = over_time("", &|sample| Some(sample.cores? * 100.0));
    let rates = report.timeline.iter().take(1).flat_map(Sample::rates).enumerate();
    let rates = rates.map(|(index, (name, _))| over_time(name, &|sample| Some(sample.rates()[index].1)));
    // The first sign-ins queue behind each other by design, and would flatten the other curves.
    let latencies = report.latency.iter().filter(|latency| latency.name != "sign_in");
    let latencies = latencies.map(|latency| (latency.name.replace('_', " "), latency.curve.clone()));

    let mut plots = Vec::new();
    for curve in &report.curves {
        let lines = [(String::new(), [&[(0.0, 0.0)], &curve.points[..]].concat())];
        plots.push(render(curve.name, |area| draw_lines(area, curve.title, XUnit::Multiples, &lines))?);
    }
    for (name, title, unit, mut lines) in [
        ("memory", "Server's resident memory, MB", XUnit::Seconds, vec![memory]),
        ("devices", "Devices signed in", XUnit::Seconds, vec![devices]),
        ("rate", "Operations a second", XUnit::Seconds, rates.collect()),
        ("cpu", "Server's CPU, % of a core", XUnit::Seconds, vec![cpu]),
        ("latency", "Latency by percentile, ms", XUnit::Nines, latencies.collect()),
    ] {
        lines.retain(|(_, points): &Line| points.iter().any(|(_, y)| *y > 0.0));
        if !lines.is_empty() {
            plots.push(render(name, |area| draw_lines(area, title, unit, &lines))?);
        }
    }
    if !report.comparisons.is_empty() {
        plots.push(render("ratios", |area| draw_ratios(area, &report.comparisons))?);
    }
    Ok(plots)
}

fn render(name: &'static str, draw: impl FnOnce(&Area) -> DrawResult) -> Result<Plot> {
    let mut svg = String::new();
    let paint = |area: Area| -> DrawResult {
        area.fill(&WHITE)?;
        draw(&area)?;
        Ok(area.present()?)
    };
    paint(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())
        .map_err(|error| anyhow!("cannot draw the {name} plot: {error}"))?;
    Ok(Plot { name, svg })
}

fn draw_lines(area: &Area, title: &str, unit: XUnit, lines: &[Line]) -> DrawResult {
    let points = lines.iter().flat_map(|(_, points)| points);
    let (right, top) = points.fold((1.0, 0.0), |(right, top), (x, y)| (x.max(right), y.max(top)));
    let mut chart = ChartBuilder::on(area)
        .caption(title, TITLE_FONT)
        .margin(10)
        .margin_right(30)
        .x_label_area_size(24)
        .y_label_area_size(52)
        .build_cartesian_2d(Axis { right, unit }, 0.0..if top > 0.0 { top * 1.1 } else { 1.0 })?;
    let x_label = |x: &f64| match unit {
        XUnit::Seconds => format!("{} s", short(*x)),
        XUnit::Multiples => format!("{}×", short(*x)),
        XUnit::Nines => format!("{:.*}%", (*x as usize).saturating_sub(2), 100.0 - 100.0 * 0.1_f64.powf(*x)),
    };
    let mut mesh = chart.configure_mesh();
    mesh.x_labels(8).y_labels(6).max_light_lines(0).bold_line_style(GRID).label_style(FONT);
    mesh.x_label_formatter(&x_label).y_label_formatter(&|y| short(*y)).draw()?;
    for ((name, points), colour) in lines.iter().zip(COLOURS.iter().cycle()) {
        let style = colour.stroke_width(2);
        let series = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
        series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        if unit == XUnit::Multiples {
            // The line starts at the origin, which is no measurement.
            chart.draw_series(points.iter().skip(1).map(|point| Circle::new(*point, 4, colour.filled())))?;
        }
    }
    if lines.iter().any(|(name, _)| !name.is_empty()) {
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperLeft)
            .background_style(WHITE.mix(0.8))
            .label_font(FONT)
            .draw()?;
    }
    Ok(())
}

/// A horizontal axis from zero. One of percentiles has its marks only at 90%, 99% and so on.
struct Axis {
    right: f64,
    unit: XUnit,
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        RangedCoordf64::from(self.range()).map(value, pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let mut points = RangedCoordf64::from(self.range()).key_points(hint);
        points.retain(|x| self.unit != XUnit::Nines || x.fract() == 0.0);
        points
    }

    fn range(&self) -> std::ops::Range<f64> {
        0.0..self.right
    }
}

/// A bar for each back end under each measure, and a line where rouse would equal the peer.
fn draw_ratios(area: &Area, comparisons: &[Comparison]) -> DrawResult {
    let entries = comparisons.iter().flat_map(|comparison| &comparison.rouse);
    let right = entries.map(|entry| entry.ratio).filter(|ratio| ratio.is_finite()).fold(1.0, f64::max) * 1.4;
    let rows = comparisons.len() as f64;
    let mut chart = ChartBuilder::on(area)
        .caption("rouse as a share of its peer; less is better", TITLE_FONT)
        .margin(10)
        .margin_left(230)
        .build_cartesian_2d(0.0..right, rows..0.0)?;
    chart.draw_series([PathElement::new([(1.0, 0.0), (1.0, rows)], BLACK.mix(0.3))])?;
    let write = |text: &str, point, side, nudge| {
        let (x, y) = chart.backend_coord(&point);
        area.draw_text(text, &TextStyle::from(FONT).pos(Pos::new(side, VPos::Center)), (x + nudge, y))
    };
    for (row, comparison) in comparisons.iter().enumerate() {
        let (row, height) = (row as f64, 0.8 / comparison.rouse.len() as f64);
        write(comparison.measure, (0.0, row + 0.35), HPos::Right, -10)?;
        write(&format!("against {}", comparison.peer.name), (0.0, row + 0.65), HPos::Right, -10)?;
        for (bar, (entry, colour)) in comparison.rouse.iter().zip(COLOURS).enumerate() {
            let (top, end) = (row + 0.1 + height * bar as f64, entry.ratio.clamp(0.0, right));
            chart
                .plotting_area()
                .draw(&Rectangle::new([(0.0, top), (end, top + height * 0.9)], colour.filled()))?;
            write(&format!("{:.2} {}", entry.ratio, entry.name), (end, top + height * 0.45), HPos::Left, 6)?;
        }
    }
    Ok(())
}

fn short(number: f64) -> String {
    let (scaled, unit) = match number {
        1e6.. => (number / 1e6, "M"),
        1e3.. => (number / 1e3, "k"),
        _ => (number, ""),
    };
    format!("{}{unit}", (scaled * 1e3).round() / 1e3)
}
