//! The table of results, as text and in a self-contained page.

use super::experiment::{Results, Run};
use super::plot::Figure;
use crate::Model;
use crate::cli::arguments::name_of;
use crate::cli::console::grouped;

const GAPS: [f64; 3] = [1e-2, 1e-4, 1e-6];

const STYLE: &str = "body{font:16px/1.45 Georgia,serif;color:#111;max-width:1080px;margin:2em auto;padding:0 1em}\
    h1{font-size:1.5em;font-weight:normal;overflow-wrap:anywhere}\
    table{border-collapse:collapse;margin:1.5em auto;border-block:2px solid;font-variant-numeric:lining-nums tabular-nums}\
    th{border-bottom:1px solid;font-weight:normal}td,th{padding:.2em .8em;text-align:right}\
    tr>:first-child,tr>:last-child{text-align:left}caption,figcaption{font-size:.9em;text-align:left;padding:.4em 0}\
    main{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(440px,100%),1fr));gap:1.5em}\
    figure{margin:0;break-inside:avoid}svg{width:100%;height:auto}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// Three significant digits.
fn seconds(value: f64) -> String {
    format!("{value:.*} s", (2.0 - value.max(1e-4).log10().floor()).max(0.0) as usize)
}

fn header(results: &Results) -> [String; 8] {
    [
        "method",
        "gap 1e-2",
        "gap 1e-4",
        "gap 1e-6",
        "final F",
        results.measure,
        "tuning",
        "tuned settings",
    ]
    .map(String::from)
}

fn row(results: &Results, run: &Run) -> [String; 8] {
    let missing = || "–".to_string();
    let [a, b, c] = GAPS.map(|gap| {
        let first = run.points.iter().find(|point| results.error(point) <= gap * results.best);
        first.map_or_else(missing, |point| seconds(point.iteration.seconds))
    });
    let (last, options) = (run.points.last(), &run.options);
    let size = options.inner_steps.map(|steps| format!("{} inner steps", grouped(steps)));
    let size = size.or(options.batch_size.map(|batch| format!("batch {}", grouped(batch))));
    [
        name_of(&options.method),
        a,
        b,
        c,
        last.and_then(|point| point.iteration.objective)
            .map_or_else(missing, |value| format!("{value:.7}")),
        last.and_then(|point| point.measure)
            .map_or_else(missing, |measure| format!("{measure:.4}")),
        run.tuning_seconds.map_or("none".into(), seconds),
        size.map(|size| format!("step {:e}, {size}", options.step_size)).unwrap_or_default(),
    ]
}

fn optimum(results: &Results) -> String {
    let kind = if results.proven {
        "from a tight solve"
    } else {
        "the best value seen, not a proven minimum"
    };
    format!(
        "Time to each relative gap, with a budget of {}. F* = {:.9}, {kind}.",
        seconds(results.budget),
        results.best
    )
}

pub fn text(results: &Results) -> String {
    let rows =
        [header(results)].into_iter().chain(results.runs.iter().map(|run| row(results, run)));
    let line = |[method, a, b, c, value, measure, tuning, settings]: [String; 8]| {
        format!(
            "{method:<10} {a:>10} {b:>10} {c:>10} {value:>10} {measure:>13} {tuning:>8}  {settings}"
        )
        .trim_end()
        .to_string()
            + "\n"
    };
    format!("{}\n{}", optimum(results), String::from_iter(rows.map(line)))
}

pub fn html(data: &str, start: &Model, results: &Results, figures: &[Figure]) -> String {
    let cells = |tag: &str, cells: [String; 8]| {
        format!(
            "<tr>{}</tr>\n",
            cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(&cell))).concat()
        )
    };
    let header = cells("th", header(results));
    let rows = String::from_iter(results.runs.iter().map(|run| cells("td", row(results, run))));
    let figure = |(at, figure): (usize, &Figure)| {
        format!(
            "<figure>{}<figcaption>Figure {}. {}</figcaption></figure>\n",
            figure.svg,
            at + 1,
            escape(figure.caption)
        )
    };
    let figures = String::from_iter(figures.iter().enumerate().map(figure));
    let Results { device, lambda, .. } = results;
    let software =
        if device.software { ", a software adapter whose times say nothing of a GPU" } else { "" };
    let title = escape(&format!("{} on {data}", start.problem()));
    let setting = escape(&format!(
        "{}, on {} rows, with λ = {lambda:.3e}. Device: {} ({}{software}).",
        start.shape(),
        grouped(results.rows),
        device.backend,
        device.name
    ));
    let optimum = escape(&optimum(results));
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\"><title>{title}</title><style>{STYLE}</style></head>\n\
         <body><h1>{title}</h1>\n<p>The experiment of Mohr and Stein, <cite>An Adaptive Sample Size Trust-Region Method \
         for Finite-Sum Minimization</cite> (2019): {setting} All methods share one random start and one budget. \
         Linear problems have no intercept. Measuring and tuning are off the clock.</p>\n\
         <table><caption>{optimum}</caption>\n{header}{rows}</table>\n<main>\n{figures}</main></body></html>\n"
    )
}
