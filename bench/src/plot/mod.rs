//! Line charts as SVG.

pub mod dots;

use std::error::Error;
use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;

const PANEL_WIDTH: u32 = 480;
const PANEL_HEIGHT: u32 = 360;
const LEGEND_HEIGHT: u32 = 34;
const FONT: &str = "sans-serif";

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(213, 94, 0),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(0, 114, 178),
    RGBColor(204, 121, 167),
    RGBColor(90, 90, 90),
];

/// One line. Its colour follows from its place in the panel.
pub struct Series {
    pub label: String,
    pub points: Vec<(f64, f64)>,
}

/// An axis: its title, and whether its scale is logarithmic.
#[derive(Clone, Copy)]
pub struct Axis {
    pub title: &'static str,
    pub logarithmic: bool,
}

/// One chart. The panels of a figure share their axes' ranges and the first one's legend.
pub struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// Writes the panels side by side.
pub fn draw(path: &Path, panels: &[Panel]) -> Result<(), Box<dyn Error>> {
    let size = (
        PANEL_WIDTH * panels.len() as u32,
        PANEL_HEIGHT + LEGEND_HEIGHT,
    );
    let root = SVGBackend::new(path, size).into_drawing_area();
    root.fill(&WHITE)?;
    let (charts, legend) = root.split_vertically(PANEL_HEIGHT);
    let points = || {
        panels
            .iter()
            .flat_map(|panel| &panel.series)
            .flat_map(|series| &series.points)
    };
    let x = Scale::covering(panels[0].x, points().map(|point| point.0));
    let y = Scale::covering(panels[0].y, points().map(|point| point.1));
    for (area, panel) in charts.split_evenly((1, panels.len())).iter().zip(panels) {
        draw_panel(area, panel, &x, &y)?;
    }
    draw_legend(&legend, &panels[0].series)?;
    root.present()?;
    Ok(())
}

fn draw_panel(area: &Area, panel: &Panel, x: &Scale, y: &Scale) -> Result<(), Box<dyn Error>> {
    let mut chart = ChartBuilder::on(area)
        .caption(&panel.title, (FONT, 18))
        .margin(14)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d(x.low..x.high, y.low..y.high)?;
    chart
        .configure_mesh()
        .x_desc(panel.x.title)
        .y_desc(panel.y.title)
        .x_labels(x.ticks())
        .y_labels(y.ticks())
        .x_label_formatter(&|&position| x.label(position))
        .y_label_formatter(&|&position| y.label(position))
        .max_light_lines(0)
        .bold_line_style(RGBColor(225, 225, 225))
        .label_style((FONT, 15))
        .draw()?;
    for (index, (series, colour)) in panel.series.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let dot = dot_size(series, &panel.series[index + 1..]);
        let points = series
            .points
            .iter()
            .filter_map(|&(a, b)| Some((x.place(a)?, y.place(b)?)));
        chart.draw_series(
            LineSeries::new(points, colour.filled().stroke_width(2)).point_size(dot),
        )?;
    }
    Ok(())
}

/// A line between two points is a reference and has no dots. Dots that a later line would hide are larger.
fn dot_size(series: &Series, later: &[Series]) -> u32 {
    let is_hidden = |point| later.iter().any(|other| other.points.contains(point));
    match &series.points[..] {
        [_, _] => 0,
        points if points.iter().any(is_hidden) => 6,
        _ => 3,
    }
}

fn draw_legend(area: &Area, series: &[Series]) -> Result<(), Box<dyn Error>> {
    let width = |series: &Series| 44 + 8 * series.label.chars().count() as i32;
    let mut left = (area.dim_in_pixel().0 as i32 - series.iter().map(width).sum::<i32>()) / 2;
    for (series, colour) in series.iter().zip(COLOURS.iter().cycle()) {
        area.draw(&PathElement::new(
            [(left, 14), (left + 20, 14)],
            colour.stroke_width(3),
        ))?;
        area.draw(&Text::new(
            series.label.as_str(),
            (left + 26, 9),
            (FONT, 15),
        ))?;
        left += width(series);
    }
    Ok(())
}

/// The range of an axis, in positions: the values themselves or their decimal logarithms.
struct Scale {
    logarithmic: bool,
    low: f64,
    high: f64,
}

impl Scale {
    fn covering(axis: Axis, values: impl Iterator<Item = f64>) -> Self {
        let mut scale = Self {
            logarithmic: axis.logarithmic,
            low: f64::INFINITY,
            high: f64::NEG_INFINITY,
        };
        for value in values {
            if let Some(position) = scale.place(value) {
                scale.low = scale.low.min(position);
                scale.high = scale.high.max(position);
            }
        }
        if scale.low > scale.high {
            (scale.low, scale.high) = (0.0, 1.0);
        }
        if axis.logarithmic {
            scale.low = scale.low.floor();
            scale.high = scale.high.ceil().max(scale.low + 1.0);
        } else {
            let margin = (0.04 * (scale.high - scale.low)).max(1e-3);
            scale.low = if scale.low >= 0.0 {
                (scale.low - margin).max(0.0)
            } else {
                scale.low - margin
            };
            scale.high += margin;
        }
        scale
    }

    /// Zero has no place on a logarithmic axis.
    fn place(&self, value: f64) -> Option<f64> {
        let position = if self.logarithmic {
            value.log10()
        } else {
            value
        };
        position.is_finite().then_some(position)
    }

    /// On a logarithmic axis, just enough for the powers of ten.
    fn ticks(&self) -> usize {
        if self.logarithmic {
            (self.high - self.low) as usize + 1
        } else {
            8
        }
    }

    fn label(&self, position: f64) -> String {
        let value = if self.logarithmic {
            10f64.powf(position)
        } else {
            position
        };
        ((value * 1e6).round() / 1e6).to_string()
    }
}
