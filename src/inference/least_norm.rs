//! Of all the weights that give the same scores, those of least norm.

use faer::linalg::solvers::SolveLstsq;
use faer::{Col, Mat};

use crate::Result;
use crate::certificate::separation::{evenly, is_fitted};
use crate::core::vector::add_scaled;
use crate::curvature::Hessian;
use crate::curvature::hessian::{Lean, all_columns};
use crate::objective::Objective;

/// The directions that change no score, and some weight.
pub(crate) struct NullSpace {
    directions: Vec<Vec<f64>>,
    /// The positions of the weights among the parameters.
    weights: Vec<usize>,
    /// Of the directions' weights.
    factor: faer::linalg::solvers::Qr<f64>,
}

impl NullSpace {
    /// `None` if no column depends on the others.
    pub fn of(objective: &Objective<'_>) -> Result<Option<Self>> {
        let (shape, columns) = (&objective.shape, all_columns(objective));
        // The fit's own factor serves, unless a start gave weight to a column of zeros, which that hides.
        let is_factored = objective.is_direct && !objective.starts_warm;
        let hessian = match is_factored {
            true => Hessian::new(objective, &evenly(objective)?, &columns, Lean::Up)?,
            false => Hessian::bare(objective, &evenly(objective)?, &columns)?,
        };
        let mut fitted = hessian.all();
        fitted.retain(|&at| is_fitted(objective, at));
        let is_bias = |at: &usize| at % shape.stride() == shape.features;
        // Moving all the biases at once changes no probability, and no weight either.
        if let Some(first) =
            fitted.iter().position(is_bias).filter(|_| objective.shape.ignores_mean_score())
        {
            fitted.remove(first);
        }
        let flat = hessian
            .resolve(&if is_factored { hessian.all() } else { fitted.clone() })?
            .clean_flat(0.25);
        let weights = Vec::from_iter(fitted.into_iter().filter(|at| !is_bias(at)));
        let directions = Vec::from_iter(flat.into_iter().map(|flat| flat.direction));
        if directions.is_empty() || directions.len() > weights.len() {
            return Ok(None);
        }
        let factor =
            Mat::from_fn(weights.len(), directions.len(), |i, k| directions[k][weights[i]]).qr();
        Ok(Some(Self { directions, weights, factor }))
    }

    /// `x` with the least weights. The errors of the directions move its scores a little.
    pub fn shorten(&self, x: &[f64]) -> Vec<f64> {
        let parts =
            self.factor.solve_lstsq(Col::from_fn(self.weights.len(), |i| x[self.weights[i]]));
        let mut x = x.to_vec();
        for (direction, part) in self.directions.iter().zip(parts.iter()) {
            add_scaled(&mut x, -part, direction);
        }
        x
    }
}
