//! The choice among equally good weights, and standard errors. All is done in double precision,
//! with explicit matrices.

mod distribution;
mod least_norm;
mod sandwich;
mod statistics;

pub(crate) use least_norm::NullSpace;
pub use statistics::Statistics;

use self::distribution::Distribution;
use self::sandwich::Sandwich;
use crate::certificate::separation::Support;
use crate::core::vector::dot;
use crate::curvature::hessian::all_columns;
use crate::curvature::{Hessian, Metric};
use crate::loss::{Dispersion, Loss};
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
/// Pearson's, and the statistic follows Student's t; else it is normal. [`Training::robust`](crate::Training::robust)
/// asks for the sandwich estimate instead.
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

/// The curvature of a real target's loss, on average over the targets that the score stands for. The second
/// derivative is linear in the target, so that is its value at the mean.
fn expected_curvature(loss: Loss, score: f64) -> f64 {
    loss.at(score, loss.mean(score))[2]
}

/// The square of a real target's Pearson residual.
fn pearson(loss: Loss, score: f64, target: f64) -> f64 {
    let expected = expected_curvature(loss, score);
    if expected > 0.0 { loss.at(score, target)[1].powi(2) / expected } else { 0.0 }
}

/// The uncertainty of each of a model's parameters at the optimum `x` of an unpenalised likelihood.
/// Those that the rows do not determine have none, and nor has any if no row is left over to show the
/// dispersion.
pub(crate) fn uncertainties(
    objective: &Objective<'_>,
    (x, support): (&[f64], &Support),
    (statistics, robust): (&Statistics, bool),
) -> Result<Vec<Option<Uncertainty>>> {
    let (data, shape, loss) = (objective.site.data, &objective.shape, objective.shape.loss());
    let sandwich =
        (robust || data.clusters.is_some()).then(|| Sandwich::new(objective, x)).transpose()?;
    let freedom = statistics.degrees_of_freedom.unwrap_or(0) as f64;
    let Some(dispersion) = statistics.dispersion.filter(|_| sandwich.is_none() || freedom > 0.0)
    else {
        return Ok(vec![None; x.len()]);
    };
    // A sandwich trusts nothing of the model's variance, so it takes the curvature as observed, as statsmodels does.
    let mut curvatures = vec![0.0; shape.units()];
    let rows = objective.by_rows().each_row(x, |row, scores| {
        if shape.classes > 0 || sandwich.is_some() {
            loss.row(scores, data.target(row), CurvatureKind::Hessian, &mut curvatures);
            return scores.copy_from_slice(&curvatures);
        }
        scores[0] = expected_curvature(loss, scores[0]);
    })?;
    let information = Hessian::bare(objective, &rows, &all_columns(objective))?;
    let inverse = information.resolve_closely(&support.determined)?;

    let clusters = sandwich.as_ref().and_then(Sandwich::clusters);
    let count = freedom + support.kept.len() as f64;
    let correction =
        clusters.map_or(1.0, |clusters| clusters / (clusters - 1.0) * (count - 1.0) / freedom);
    let distribution = Distribution::new(match loss.facts().likelihood {
        Some(Dispersion::Fixed) => f64::INFINITY,
        _ => clusters.map_or(freedom, |clusters| clusters - 1.0),
    });
    let (estimates, width) = (objective.to_model(x), distribution.beyond(0.05));
    let to_model = objective.to_model.clone().uncentred();
    let uncertainty = |at: usize| {
        // The model's parameter is this combination of the method's.
        let mut combination = vec![0.0; x.len()];
        combination[at] = 1.0;
        to_model.pull(&mut combination);
        let inverse_row = inverse.solved(&combination);
        let variance = match &sandwich {
            Some(sandwich) => correction * sandwich.variance(&inverse_row)?,
            None => dispersion * dot(&combination, &inverse_row) / objective.summary.total_weight(),
        };
        let (estimate, standard_error) = (estimates[at], variance.sqrt());
        let statistic = if estimate == 0.0 { 0.0 } else { estimate / standard_error };
        let [low, high] = [-width, width].map(|side| estimate + side * standard_error);
        Ok(Uncertainty {
            standard_error,
            statistic,
            p_value: distribution.tails(statistic),
            low,
            high,
        })
    };
    let is_flat = |at: &usize| inverse.flat.iter().any(|flat| flat.lead == *at);
    let is_known = |at: &usize| {
        support.determined.contains(at) && !support.adrift.contains(at) && !is_flat(at)
    };
    (0..x.len()).map(|at| is_known(&at).then(|| uncertainty(at)).transpose()).collect()
}
