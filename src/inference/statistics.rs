//! The figures that R's `summary(glm(...))` gives under its table.

use std::f64::consts::TAU;

use special::Gamma;

use crate::core::vector::dot;
use crate::loss::Dispersion;
use crate::objective::Objective;
use crate::{CurvatureKind, Problem, Result};

/// How well a model fits the rows that it was fitted to. Row weights count as R's prior weights do.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Statistics {
    /// Twice the weighted sum of the losses.
    pub deviance: f64,
    /// The deviance of a model that has only the intercept and the offsets, as far as the fit has those.
    pub null_deviance: f64,
    /// The rows of nonzero weight, less the coefficients that were estimated. A penalised fit has none.
    pub degrees_of_freedom: Option<usize>,
    /// It is 1 for classes and counts, and else Pearson's estimate, which needs the degrees of freedom.
    pub dispersion: Option<f64>,
    /// Akaike's information criterion. A penalised fit has none, and nor do Tweedie's loss and counts that are not whole.
    pub aic: Option<f64>,
}

impl Statistics {
    /// At the point `x`. `rank` is the number of coefficients of an unpenalised fit. The loss must be a likelihood.
    pub(crate) fn of(objective: &Objective<'_>, x: &[f64], rank: Option<usize>) -> Result<Self> {
        let (data, loss, has_classes) =
            (objective.site.data, objective.shape.loss(), objective.shape.classes > 0);
        let (mut losses, mut pearson, mut curvatures) =
            (0.0, 0.0, vec![0.0; objective.shape.units()]);
        let mut rows = Vec::new();
        objective.by_rows().each_row(x, |row, scores| {
            let (weight, target) = (data.weight(row), data.target(row));
            if weight > 0.0 {
                pearson += if has_classes {
                    0.0
                } else {
                    weight * super::pearson(loss, scores[0], target)
                };
                losses +=
                    weight * loss.row(scores, target, CurvatureKind::Hessian, &mut curvatures);
                rows.push(row);
            }
        })?;
        let total =
            |term: &dyn Fn(usize) -> f64| objective.total(rows.iter().copied().map(term).sum());
        let (deviance, pearson, count) =
            (2.0 * objective.total(losses)?, objective.total(pearson)?, total(&|_| 1.0)?);
        let degrees_of_freedom = rank.map(|rank| (count as usize).saturating_sub(rank));
        let dispersion = match loss.facts().likelihood {
            Some(Dispersion::Fixed) => Some(1.0),
            _ => degrees_of_freedom
                .filter(|&freedom| freedom > 0)
                .map(|freedom| pearson / freedom as f64),
        };

        // Minus twice the log-likelihood, and 2 for a dispersion that is estimated.
        let weighted =
            |term: &dyn Fn(f64) -> f64| total(&|row| data.weight(row) * term(data.target(row)));
        let misfit = match loss.problem() {
            _ if has_classes => deviance,
            Problem::Linear => {
                count * ((TAU * deviance / count).ln() + 1.0) + 2.0
                    - total(&|row| data.weight(row).ln())?
            }
            Problem::Poisson if weighted(&f64::fract)? == 0.0 => {
                deviance
                    + 2.0 * weighted(&|y| y - y * y.max(1.0).ln() + Gamma::ln_gamma(y + 1.0).0)?
            }
            Problem::Gamma => {
                let (weight, logarithms) = (weighted(&|_| 1.0)?, weighted(&f64::ln)?);
                let shape = weight / deviance;
                weight * (1.0 + 2.0 * (shape - shape * shape.ln() + Gamma::ln_gamma(shape).0))
                    + 2.0 * logarithms
                    + 2.0
            }
            _ => f64::NAN,
        };
        let aic = rank.map(|rank| misfit + 2.0 * rank as f64).filter(|aic| aic.is_finite());
        Ok(Self {
            deviance,
            null_deviance: 2.0 * null_loss(objective, &total)?,
            degrees_of_freedom,
            dispersion,
            aic,
        })
    }
}

/// Sums a term over the rows of all processes.
type Total<'a> = &'a dyn Fn(&dyn Fn(usize) -> f64) -> Result<f64>;

/// The weighted sum of the losses under the best intercept alone.
fn null_loss(objective: &Objective<'_>, total: Total<'_>) -> Result<f64> {
    let (data, loss, weights) =
        (objective.site.data, objective.shape.loss(), &objective.summary.class_weights);
    if objective.shape.outputs() > 1 {
        let whole: f64 = weights.iter().sum();
        let share = |weight: f64| {
            if objective.to_model.intercept { weight / whole } else { 1.0 / weights.len() as f64 }
        };
        return Ok(-dot(
            weights,
            &Vec::from_iter(
                weights.iter().map(|&weight| share(weight).max(f64::MIN_POSITIVE).ln()),
            ),
        ));
    }
    let at = |intercept: f64, derivative: usize| {
        total(&|row| {
            data.weight(row) * loss.at(intercept + data.offset(row), data.target(row))[derivative]
        })
    };
    if !objective.to_model.intercept {
        return at(0.0, 0);
    }
    // Newton's method, whose step is halved until it gains.
    let mut intercept = objective.constant.score;
    let mut value = at(intercept, 0)?;
    for _ in 0..100 {
        let slope = at(intercept, 1)?;
        let mut step = (-slope / at(intercept, 2)?.max(f64::MIN_POSITIVE)).clamp(-1e100, 1e100);
        loop {
            if -slope * step <= 1e-15 * value || !step.is_normal() {
                return Ok(value);
            }
            match at(intercept + step, 0)? {
                next if next < value => break (intercept, value) = (intercept + step, next),
                _ => step /= 2.0,
            }
        }
    }
    Ok(value)
}
