//! What a person should be told about the result of a fit.

use crate::certificate::separation;
use crate::objective::{Objective, Site};
use crate::{Dataset, Report, Result, Solution, Status, Storage};

/// Tells of a turn from a GPU to the CPU, or that a storage which was named may have changed the result.
pub(super) fn of_precision(objective: &Objective<'_>, solution: &Solution) -> Result<Vec<String>> {
    let Site { data, conditioning, storage, group, .. } = objective.site;
    let mut notices = Vec::new();
    if objective.precision().is_refined() && objective.has_card() {
        notices
            .push("the GPU's f32 could not finish the fit, so it ended on the CPU in f64".into());
    }
    let may_matter = objective.precision().is_to_rounded_features()
        && objective.shape.is_convex()
        && matches!(solution.report.status, Status::Converged | Status::PrecisionLimit)
        && solution.finding.is_none_or(|found| !found.holds_as_given);
    if may_matter {
        // Features that cannot be read again may well have been rounded.
        let mut is_rounded =
            [f64::from(!conditioning.is_exact_in(data.features(), storage).unwrap_or(false))];
        group.max(&mut is_rounded)?;
        let name = if storage == Storage::F16 { "f16" } else { "f32" };
        notices.extend((is_rounded[0] > 0.0).then(|| {
            format!(
                "the fit is to the features rounded to {name}, which could move F by more than the \
                 tolerance; the storage auto fits them as they were given"
            )
        }));
    }
    Ok(notices)
}

pub(super) fn of_solution(
    objective: &Objective<'_>,
    Solution { x, report, .. }: &Solution,
    is_on_path: bool,
) -> Result<Option<String>> {
    if !is_on_path && found_nothing(objective, x, report) {
        return Ok(Some(
            "the fit is no better than a constant: the penalty may be too strong, or this \
             model may find nothing in the features"
                .into(),
        ));
    }
    let (shape, penalty) = (&objective.shape, &objective.penalty);
    if penalty.exempt_columns().is_empty()
        || !shape.is_convex()
        || !shape.loss().facts().has_tails()
    {
        return Ok(None);
    }
    let adrift = separation::columns(objective, x)?;
    let names = if adrift.is_empty() { Vec::new() } else { feature_names(objective.site.data) };
    let names = listed(&Vec::from_iter(adrift.iter().map(|&column| names[column].clone())));
    let rows =
        if shape.classes > 0 { "some rows of a class" } else { "rows whose targets are all 0" };
    let stalled = penalty.is_none() && report.status == Status::PrecisionLimit && shape.classes > 0;
    // A row on the wrong side would add at least ln 2 times its share of the weight.
    let cause = if stalled && report.objective * (objective.summary.rows as f64) < 1e-3 {
        "the classes are separable, so without a penalty there is no minimum".into()
    } else if !adrift.is_empty() {
        format!(
            "without a penalty there is no minimum, since the weights of {names} separate {rows} from the rest"
        )
    } else if stalled {
        "without a penalty there may be no minimum, if a feature separates some rows".into()
    } else {
        return Ok(None);
    };
    Ok(Some(format!("{cause}: the loss falls as long as the weights grow; use a lambda above 0")))
}

/// Whether a fit converged to a model that is no better than a constant. A network seldom converges, so
/// its loss counts wherever it ends.
fn found_nothing(objective: &Objective<'_>, x: &[f64], report: &Report) -> bool {
    /// A gain of less than this share of the constant's loss is within ten default tolerances.
    const LEAST_GAIN: f64 = 1e-5;
    let is_no_better =
        |value: f64, constant: f64| constant > 0.0 && value > (1.0 - LEAST_GAIN) * constant;
    let converged = report.status == Status::Converged;
    if let Some(network) = objective.network() {
        let penalty = if converged { 0.0 } else { objective.penalty.value(x) };
        return is_no_better(report.objective - penalty, network.scales.constant_loss);
    }
    // That is where a regression starts.
    let from_constant =
        objective.shape.classes == 0 && objective.to_device.intercept && !objective.starts_warm;
    let constant =
        objective.loss_of_shares().or(report.trace[0].objective.filter(|_| from_constant));
    // Bounds may rule the constant out.
    let allows_constant =
        (0..objective.shape.features).all(|j| objective.penalty.term(j).confine(0.0) == 0.0);
    converged
        && allows_constant
        && constant.is_some_and(|constant| is_no_better(report.objective, constant))
}

/// The name of each feature, and then that of the intercept.
pub(super) fn feature_names(data: &Dataset<'_>) -> Vec<String> {
    let mut names = data.schema.names_or_numbers(data.features().columns());
    names.push("(intercept)".into());
    names
}

/// The first few names, quoted.
pub(super) fn listed(names: &[String]) -> String {
    const SHOWN: usize = 12;
    let shown = Vec::from_iter(names.iter().take(SHOWN).map(|name| format!("{name:?}"))).join(", ");
    if names.len() > SHOWN { format!("{shown} and {} more", names.len() - SHOWN) } else { shown }
}
