//! A dot chart as SVG: a line for each subject, with a mark for each series on a logarithmic axis.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Area, Axis, COLOURS, FONT, Scale};

const WIDTH: i32 = 860;
const ROW_HEIGHT: i32 = 24;
/// The margins around the lines.
const LEFT: i32 = 250;
const RIGHT: i32 = 40;
const TOP: i32 = 72;
const BOTTOM: i32 = 56;
const LEGEND_ENTRY_WIDTH: i32 = 180;
const GRID: RGBColor = RGBColor(225, 225, 225);
const SERIES_COLOURS: [RGBColor; 3] = [COLOURS[5], COLOURS[1], COLOURS[3]];

pub struct Chart {
    pub title: String,
    pub axis: &'static str,
    pub series: &'static [&'static str],
    pub rows: Vec<Row>,
}

/// A subject, with a value for each series.
pub struct Row {
    pub label: &'static str,
    pub values: Vec<f64>,
}

pub fn draw(path: &Path, chart: &Chart) -> Result<(), Box<dyn Error>> {
    let bottom = TOP + ROW_HEIGHT * chart.rows.len() as i32;
    let size = (WIDTH as u32, (bottom + BOTTOM) as u32);
    let root = SVGBackend::new(path, size).into_drawing_area();
    root.fill(&WHITE)?;
    let text = |words: &str, place, size: u32, side| {
        let style = TextStyle::from((FONT, size)).pos(Pos::new(side, VPos::Center));
        root.draw_text(words, &style, place)
    };
    let axis = Axis {
        title: chart.axis,
        logarithmic: true,
    };
    let scale = Scale::covering(axis, chart.rows.iter().flat_map(|row| row.values.clone()));
    let x = |position: f64| {
        let share = (position - scale.low) / (scale.high - scale.low);
        LEFT + (share * f64::from(WIDTH - LEFT - RIGHT)).round() as i32
    };

    let middle = (LEFT + WIDTH - RIGHT) / 2;
    text(&chart.title, (middle, 20), 18, HPos::Center)?;
    text(axis.title, (middle, bottom + 38), 15, HPos::Center)?;
    for (index, name) in chart.series.iter().enumerate() {
        let left = LEFT + 20 + LEGEND_ENTRY_WIDTH * index as i32;
        draw_mark(&root, index, (left, 50))?;
        text(name, (left + 12, 50), 15, HPos::Left)?;
    }
    for tick in 0..scale.ticks() {
        let position = scale.low + tick as f64;
        root.draw(&PathElement::new(
            [(x(position), TOP), (x(position), bottom)],
            GRID,
        ))?;
        text(
            &scale.label(position),
            (x(position), bottom + 14),
            15,
            HPos::Center,
        )?;
    }
    for (number, row) in chart.rows.iter().enumerate() {
        let y = TOP + ROW_HEIGHT * number as i32 + ROW_HEIGHT / 2;
        text(row.label, (LEFT - 14, y), 15, HPos::Right)?;
        root.draw(&PathElement::new([(LEFT, y), (WIDTH - RIGHT, y)], GRID))?;
        for (index, &value) in row.values.iter().enumerate() {
            if let Some(position) = scale.place(value) {
                draw_mark(&root, index, (x(position), y))?;
            }
        }
    }
    root.present()?;
    Ok(())
}

/// The first series is a ring, so that it still shows where another has the same value.
fn draw_mark(area: &Area, series: usize, place: (i32, i32)) -> Result<(), Box<dyn Error>> {
    let colour = SERIES_COLOURS[series % SERIES_COLOURS.len()];
    match series {
        0 => area.draw(&Circle::new(place, 7, colour.stroke_width(2)))?,
        1 => area.draw(&TriangleMarker::new(place, 7, colour.filled()))?,
        _ => area.draw(&Circle::new(place, 5, colour.filled()))?,
    }
    Ok(())
}
