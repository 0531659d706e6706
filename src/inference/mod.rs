//! The choice among equally good weights, and standard errors. All is done in double precision,
//! with explicit matrices.

mod distribution;
mod least_norm;

pub(crate) use least_norm::NullSpace;

use self::distribution::Distribution;
use crate::certificate::separation::Support;
use crate::core::vector::dot;
use crate::curvature::hessian::all_columns;
use crate::curvature::{Hessian, Metric};
use crate::loss::Dispersion;
use crate::objective::Objective;
use crate::{CurvatureKind, Result};

/// One row of the table that R's `summary(glm(...))` gives.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Coefficient {
    /// That of the feature, or `(intercept)`. With a score for each class, it follows the class and a
    /// colon.
    pub name: String,
    /// `None` if the data do not determine it.
    pub estimate: Option<f64>,
    /// `None` also in a penalised fit, and for a loss that is no likelihood.
    pub uncertainty: Option<Uncertainty>,
}

/// Wald's inference, from the expected information. Where the dispersion is estimated, it is
/// Pearson's, and the statistic follows Student's t; else it is normal.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Uncertainty {
    /// The standard error.
    pub standard_error: f64,
    /// The estimate over its standard error.
    pub statistic: f64,
    /// The two-sided p-value for a coefficient of zero.
    pub p_value: f64,
    /// The lower end of the 95% interval.
    pub low: f64,
    /// Its upper end.
    pub high: f64,
}

/// The uncertainty of each of a model's parameters at the optimum `x` of an unpenalised likelihood.
/// Those that the rows do not determine have none, and nor has any if no row is left over to show the
/// dispersion.
pub(crate) fn uncertainties(
    objective: &Objective<'_>,
    x: &[f64],
    support: &Support,
) -> Result<Vec<Option<Uncertainty>>> {
    let (data, shape, loss) = (objective.site.data, &objective.shape, objective.shape.loss());
    let (mut pearson, mut count, mut curvatures) = (0.0, 0.0, vec![0.0; shape.units()]);
    let rows = objective.by_rows().each_row(x, |row, scores| {
        let (weight, target) = (data.weight(row), data.target(row));
        count += f64::from(weight > 0.0);
        if shape.classes > 0 {
            loss.row(scores, target, CurvatureKind::Hessian, &mut curvatures);
            return scores.copy_from_slice(&curvatures);
        }
        // The second derivative is linear in the target, so its expectation is that at the mean.
        let (slope, expected) =
            (loss.at(scores[0], target)[1], loss.at(scores[0], loss.mean(scores[0]))[2]);
        pearson +=
            if weight > 0.0 && expected > 0.0 { weight * slope * slope / expected } else { 0.0 };
        scores[0] = expected;
    })?;
    let information = Hessian::bare(objective, &rows, &all_columns(objective))?;
    let inverse = information.resolve_closely(&support.determined)?;

    let freedom = objective.total(count)? - support.kept.len() as f64;
    let (dispersion, distribution) = match loss.facts().likelihood {
        Some(Dispersion::Fixed) => (1.0, Distribution::new(f64::INFINITY)),
        _ if freedom < 1.0 => return Ok(vec![None; x.len()]),
        _ => (objective.total(pearson)? / freedom, Distribution::new(freedom)),
    };
    let (estimates, width) = (objective.to_model(x), distribution.beyond(0.05));
    let to_model = objective.to_model.clone().uncentred();
    let uncertainty = |at: usize| {
        // The model's parameter is this combination of the method's.
        let mut combination = vec![0.0; x.len()];
        combination[at] = 1.0;
        to_model.pull(&mut combination);
        let variance = dispersion * dot(&combination, &inverse.solved(&combination))
            / objective.summary.total_weight();
        let (estimate, standard_error) = (estimates[at], variance.sqrt());
        let statistic = if estimate == 0.0 { 0.0 } else { estimate / standard_error };
        let [low, high] = [-width, width].map(|side| estimate + side * standard_error);
        Uncertainty { standard_error, statistic, p_value: distribution.tails(statistic), low, high }
    };
    let is_flat = |at: &usize| inverse.flat.iter().any(|flat| flat.lead == *at);
    let is_known = |at: &usize| {
        support.determined.contains(at) && !support.adrift.contains(at) && !is_flat(at)
    };
    Ok((0..x.len()).map(|at| is_known(&at).then(|| uncertainty(at))).collect())
}
