//! Tables as text: of cross-validation, of coefficients, and of any cells.

use serde_json::{Value, json};

use crate::loss::Dispersion;
use crate::{Coefficient, Fit, Statistics, Uncertainty, Validation};

/// Six significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-4..1e7 => format!("{value:.*}", (5.0 - size.log10().floor()).max(0.0) as usize),
        _ => format!("{value:.5e}"),
    }
}

/// Rows of cells in columns. All but the first may be set to the right, as numbers are.
pub fn aligned(rows: &[impl AsRef<[String]>], to_the_right: bool) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.as_ref().get(column))
            .map(|cell| cell.chars().count())
            .max()
    };
    let widths = Vec::from_iter((0..).map_while(width));
    let line = |row: &[String]| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            let cell = cell.replace(char::is_control, " ");
            if to_the_right && column > 0 {
                format!("{cell:>width$}")
            } else {
                format!("{cell:<width$}")
            }
        });
        format!("{}\n", Vec::from_iter(cells).join("  ").trim_end())
    };
    rows.iter().map(|row| line(row.as_ref())).collect()
}

pub fn of_validations(table: &[Validation], fit: &Fit) -> String {
    let Some(first) = table.first() else { return String::new() };
    // Only under L1 is a stronger penalty a simpler model.
    let (has_l1, simplest) = (first.l1 > 0.0, Validation::strongest_within_one_error(table));
    let cells = |row: &Validation| {
        let Validation { lambda, l1, metrics, standard_error, nonzero, .. } = *row;
        let mut cells = vec![("lambda", format!("{lambda:10.3e}"))];
        cells.extend(
            [("l1", format!("{l1:.3e}")), ("weights", format!("{nonzero:.0}"))]
                .into_iter()
                .filter(|_| has_l1),
        );
        let mut measures =
            match [metrics.deviance, metrics.rmse, metrics.mae].map(|one| one.map(number)) {
                [Some(deviance), Some(rmse), Some(mae)] => {
                    vec![("deviance", deviance), ("RMSE", rmse), ("MAE", mae)]
                }
                _ => vec![
                    (
                        "log loss",
                        if metrics.log_loss.is_nan() {
                            "-".into()
                        } else {
                            format!("{:.5}", metrics.log_loss)
                        },
                    ),
                    ("accuracy", format!("{:.4}", metrics.accuracy)),
                    ("AUC", metrics.auc.map_or("-".into(), |auc| format!("{auc:6.4}"))),
                ],
            };
        if has_l1 {
            let spread = if metrics.deviance.is_some() {
                number(standard_error)
            } else {
                format!("{standard_error:.5}")
            };
            measures.insert(
                if metrics.deviance.is_none() && metrics.log_loss.is_nan() { 2 } else { 1 },
                ("std. error", spread),
            );
        }
        [cells, measures].concat()
    };
    let mut rows = vec![Vec::from_iter(cells(first).into_iter().map(|cell| cell.0.to_string()))];
    rows[0][0] = format!("{:>10}", rows[0][0]);
    rows.extend(table.iter().map(|row| cells(row).into_iter().map(|cell| cell.1).collect()));
    let mark = |row: &Validation| {
        let is_simplest = has_l1 && simplest.is_some_and(|own| std::ptr::eq(own, row));
        let is_best = (row.lambda, row.l1) == (fit.lambda, fit.l1);
        format!(
            "{}{}",
            if is_best { "  best" } else { "" },
            if is_simplest { "  strongest within one standard error" } else { "" }
        )
    };
    let marks = [String::new()].into_iter().chain(table.iter().map(mark));
    String::from_iter(
        aligned(&rows, true).lines().zip(marks).map(|(line, mark)| format!("{line}{mark}\n")),
    ) + "\n"
}

/// The line under the table of coefficients.
fn of_statistics(
    Statistics { deviance, null_deviance, degrees_of_freedom, dispersion, aic }: Statistics,
) -> String {
    let parts = [
        degrees_of_freedom.map(|freedom| format!(" on {freedom} degrees of freedom")),
        Some(format!(", null deviance {}", number(null_deviance))),
        dispersion.filter(|&own| own != 1.0).map(|own| format!(", dispersion {}", number(own))),
        aic.map(|aic| format!(", AIC {}", number(aic))),
    ];
    format!("\ndeviance {}{}\n", number(deviance), String::from_iter(parts.into_iter().flatten()))
}

pub fn statistics_json(
    Statistics { deviance, null_deviance, degrees_of_freedom, dispersion, aic }: Statistics,
) -> Value {
    json!({
        "deviance": deviance,
        "null_deviance": null_deviance,
        "degrees_of_freedom": degrees_of_freedom,
        "dispersion": dispersion,
        "aic": aic,
    })
}

/// Under L1, the weights that are zero are left out.
pub fn of_coefficients(fit: &Fit) -> String {
    let rows = fit.coefficients.iter().filter(|row| fit.l1 == 0.0 || row.estimate != Some(0.0));
    let name = |row: &Coefficient| row.name.replace(char::is_control, " ");
    let Some(width) = rows.clone().map(|row| name(row).chars().count()).max() else {
        return String::new();
    };
    let line = |name: &str, cells: &[String]| {
        format!(
            "{name:<width$}{}\n",
            String::from_iter(cells.iter().map(|cell| format!(" {cell:>12}")))
        )
    };
    let is_normal = fit.model.shape().loss().facts().likelihood == Some(Dispersion::Fixed);
    let header =
        ["estimate", "std. error", if is_normal { "z" } else { "t" }, "p", "2.5%", "97.5%"];
    let columns = if rows.clone().any(|row| row.uncertainty.is_some()) { header.len() } else { 1 };
    let mut text = line("", &header.map(String::from)[..columns]);
    for row in rows {
        let mut cells = vec![row.estimate.map_or("-".into(), number)];
        if let Some(Uncertainty { standard_error, statistic, p_value, low, high }) = row.uncertainty
        {
            let p = match p_value {
                ..1e-300 => "<1e-300".into(),
                ..1e-4 => format!("{p_value:.1e}"),
                _ => format!("{p_value:.4}"),
            };
            let statistic = if statistic.abs() < 1e6 {
                format!("{statistic:.2}")
            } else {
                format!("{statistic:.2e}")
            };
            cells.extend([number(standard_error), statistic, p, number(low), number(high)]);
        }
        text += &line(&name(row), &cells);
    }
    text + &fit.statistics.map(of_statistics).unwrap_or_default() + "\n"
}

pub fn coefficient_json(row: &Coefficient) -> Value {
    let part = |get: fn(Uncertainty) -> f64| row.uncertainty.map(get);
    json!({
        "name": row.name,
        "estimate": row.estimate,
        "standard_error": part(|found| found.standard_error),
        "statistic": part(|found| found.statistic),
        "p_value": part(|found| found.p_value),
        "low": part(|found| found.low),
        "high": part(|found| found.high),
    })
}
