//! The plots, as SVG. Their only text is our own.

use plotters::prelude::*;

use super::experiment::{Point, Results, Run};
use crate::cli::arguments::name_of;
use crate::{Error, Iteration, Method, Result};

pub struct Figure {
    pub name: &'static str,
    pub caption: &'static str,
    pub svg: String,
}

struct Line {
    label: String,
    colour: RGBColor,
    dashed: bool,
    points: Vec<(f64, f64)>,
}

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
fn colour(method: Method) -> RGBColor {
    match method {
        Method::Astr => RGBColor(0, 114, 178),
        Method::AstrPaper => RGBColor(213, 94, 0),
        Method::TrustRegion => RGBColor(0, 0, 0),
        Method::Sgd => RGBColor(0, 158, 115),
        Method::Svrg => RGBColor(204, 121, 167),
        Method::Adam => RGBColor(230, 159, 0),
    }
}

pub fn figures(results: &Results) -> Result<Vec<Figure>> {
    let line = |run: &Run, suffix: &str, point: &dyn Fn(&Point) -> Option<(f64, f64)>| Line {
        label: name_of(&run.options.method) + suffix,
        colour: colour(run.options.method),
        dashed: suffix == " s_H",
        points: run
            .points
            .iter()
            .filter_map(point)
            .filter(|(x, y)| x.is_finite() && y.is_finite())
            .collect(),
    };
    let all = |point: &dyn Fn(&Point) -> Option<(f64, f64)>| {
        Vec::from_iter(results.runs.iter().map(|run| line(run, "", point)))
    };
    let sampled = |suffix: &str, size: fn(&Iteration) -> f64| {
        let runs = results
            .runs
            .iter()
            .filter(|run| matches!(run.options.method, Method::Astr | Method::AstrPaper));
        let point = |point: &Point| {
            (point.iteration.number > 0)
                .then(|| (point.iteration.number as f64, size(&point.iteration)))
        };
        Vec::from_iter(runs.map(|run| line(run, suffix, &point)))
    };
    // Errors under the resolution of f32 are drawn at that floor.
    let error = |point: &Point| results.error(point).max(1e-8 * results.best).max(1e-12).log10();
    let time =
        |point: &Point| (point.iteration.number > 0).then(|| point.iteration.seconds.log10());
    let work = |point: &Point| {
        (point.iteration.number > 0).then(|| point.iteration.work.gradient_evaluations.log10())
    };
    let mut sizes = sampled(" s", |at| (at.sample_size as f64).log10());
    sizes.extend(sampled(" s_H", |at| (at.curvature_sample_size as f64).log10()));

    let (seconds, training_error, outer) =
        (("seconds", true), ("F − F*", true), ("outer iteration", false));
    let plots = [
        (
            "error-time",
            "Training error against time.",
            seconds,
            training_error,
            all(&|p| Some((time(p)?, error(p)))),
        ),
        (
            "error-work",
            "Training error against effective gradient evaluations, which leave out explicit Hessians.",
            ("gradient evaluations", true),
            training_error,
            all(&|p| Some((work(p)?, error(p)))),
        ),
        (
            "accuracy",
            "The measure on the test rows, against time.",
            seconds,
            (results.measure, false),
            all(&|p| Some((time(p)?, p.measure?))),
        ),
        (
            "sample-sizes",
            "Rows in the gradient's sample, s, and in the curvature's, s_H (dashed).",
            outer,
            ("rows", true),
            sizes,
        ),
        (
            "inner-steps",
            "Inner steps in each outer iteration, R.",
            outer,
            ("R", false),
            sampled("", |at| at.inner_steps as f64),
        ),
    ];
    let plots = plots.into_iter().filter(|plot| plot.4.iter().any(|line| !line.points.is_empty()));
    plots
        .map(|(name, caption, x, y, lines)| {
            let svg = draw(x, y, &lines)
                .map_err(|error| Error::Invalid(format!("a plot cannot be drawn: {error}")))?;
            Ok(Figure { name, caption, svg })
        })
        .collect()
}

/// A title, and whether the values are powers of ten.
type Axis = (&'static str, bool);

/// The range of an axis, and the most ticks that keep a logarithmic one on whole powers.
fn extent(
    values: impl Iterator<Item = f64> + Clone,
    logarithmic: bool,
) -> (std::ops::Range<f64>, usize) {
    let (low, high) =
        (values.clone().fold(f64::INFINITY, f64::min), values.fold(f64::NEG_INFINITY, f64::max));
    if logarithmic {
        let (low, high) = (low.floor(), high.ceil().max(low.floor() + 1.0));
        (low - 0.03 * (high - low)..high + 0.01 * (high - low), (high - low) as usize + 2)
    } else {
        let margin = 0.04 * (high - low).max(1e-3);
        (low - margin..high + margin, 7)
    }
}

fn tick(value: f64, logarithmic: bool) -> String {
    const RAISED: [char; 10] = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];
    let raise = |c: char| c.to_digit(10).map_or('⁻', |digit| RAISED[digit as usize]);
    match value.round() as i32 {
        _ if !logarithmic => format!("{}", (value * 1e4).round() / 1e4),
        power if (value - f64::from(power)).abs() > 1e-6 => String::new(),
        power @ 0..=2 => 10i32.pow(power as u32).to_string(),
        power => format!("10{}", String::from_iter(power.to_string().chars().map(raise))),
    }
}

fn draw(x: Axis, y: Axis, lines: &[Line]) -> Result<String, Box<dyn std::error::Error>> {
    let (mut svg, font) = (String::new(), ("sans-serif", 17));
    let points = lines.iter().flat_map(|line| &line.points);
    let ((x_range, x_ticks), (y_range, y_ticks)) =
        (extent(points.clone().map(|p| p.0), x.1), extent(points.map(|p| p.1), y.1));
    let area = SVGBackend::with_string(&mut svg, (520, 380)).into_drawing_area();
    area.fill(&WHITE)?;
    let (legend, plot) = area.split_vertically(30);
    let mut chart = ChartBuilder::on(&plot)
        .margin_right(18)
        .x_label_area_size(48)
        .y_label_area_size(68)
        .build_cartesian_2d(x_range, y_range)?;
    (chart.configure_mesh().x_desc(x.0).y_desc(y.0).x_labels(x_ticks).y_labels(y_ticks))
        .x_label_formatter(&|&value| tick(value, x.1))
        .y_label_formatter(&|&value| tick(value, y.1))
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style(font)
        .draw()?;
    let mut left = 40;
    for line in lines.iter().filter(|line| !line.points.is_empty()) {
        let (style, points) = (line.colour.stroke_width(2), line.points.iter().copied());
        if line.dashed {
            chart.draw_series(DashedLineSeries::new(points, 5, 4, style))?;
        } else {
            chart.draw_series(
                LineSeries::new(points, style.filled()).point_size(if line.points.len() < 25 {
                    2
                } else {
                    0
                }),
            )?;
        }
        let strokes: &[(i32, i32)] = if line.dashed { &[(0, 7), (13, 20)] } else { &[(0, 20)] };
        for &(from, to) in strokes {
            legend.draw(&PathElement::new([(left + from, 14), (left + to, 14)], style))?;
        }
        legend.draw(&Text::new(line.label.as_str(), (left + 25, 8), font))?;
        left += 42 + 7 * line.label.len() as i32;
    }
    area.present()?;
    drop((chart, legend, plot, area));
    Ok(svg)
}
