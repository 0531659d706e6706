//! The tables that `train` prints: of cross-validation, and of coefficients.

use serde_json::{Value, json};

use crate::loss::Dispersion;
use crate::{Coefficient, Fit, Uncertainty, Validation};

/// Six significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-4..1e7 => format!("{value:.*}", (5.0 - size.log10().floor()).max(0.0) as usize),
        _ => format!("{value:.5e}"),
    }
}

pub fn of_validations(rows: &[Validation], fit: &Fit) -> String {
    let Some(first) = rows.first() else { return String::new() };
    let l1 = |cell: String| if first.l1 > 0.0 { format!("  {cell:>10}") } else { String::new() };
    let measures = match first.metrics.deviance {
        Some(_) => format!("{:>12}  {:>12}  {:>12}", "deviance", "RMSE", "MAE"),
        None => "log loss  accuracy     AUC".into(),
    };
    let mut text = format!("    lambda{}  {measures}\n", l1("l1".into()));
    for Validation { lambda, l1: own, metrics, .. } in rows {
        let measures =
            match [metrics.deviance, metrics.rmse, metrics.mae].map(|one| one.map(number)) {
                [Some(deviance), Some(rmse), Some(mae)] => {
                    format!("{deviance:>12}  {rmse:>12}  {mae:>12}")
                }
                _ => {
                    let log_loss = if metrics.log_loss.is_nan() {
                        "-".into()
                    } else {
                        format!("{:.5}", metrics.log_loss)
                    };
                    let auc = metrics.auc.map_or("-".into(), |auc| format!("{auc:.4}"));
                    format!("{log_loss:>8}  {:8.4}  {auc:>6}", metrics.accuracy)
                }
            };
        let mark = if (*lambda, *own) == (fit.lambda, fit.l1) { "  best" } else { "" };
        text += &format!("{lambda:10.3e}{}  {measures}{mark}\n", l1(format!("{own:.3e}")));
    }
    text + "\n"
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
    text + "\n"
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
