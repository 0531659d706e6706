//! The rows with the most curvature exactly, and a diagonal for the rest.
//!
//! It suits classes that are nearly separable, where few rows have any curvature left. In coordinates
//! in which the diagonal model of the rest is the identity, the matrix is I + Zᵀ D Z for the heavy rows
//! Z and their curvatures D. By Woodbury's identity, its inverse is
//! I − Zᵀ √D (I + √D Z Zᵀ √D)⁻¹ √D Z.

use super::cholesky::Cholesky;
use super::diagonal::Diagonal;
use super::metric::Metric;
use super::per_class::inverse;
use super::row_set::RowSet;
use super::thinning::{Curvatures, diagonals};
use crate::Result;
use crate::core::vector::dot;
use crate::objective::{Objective, Rows};

/// This share of a heavy row's curvature goes to the diagonal too. It bounds what cancels in
/// Woodbury's identity by what single precision can bear.
const HEAVY_ROW_SHARE: f64 = 1e-4;
/// This share of the light rows' diagonal counts. They are few beside the columns, so most directions
/// have only the penalty's curvature, and their whole diagonal would hide that.
const LIGHT_ROW_SHARE: f64 = 0.2;

/// The model of one score.
pub(super) struct HeavyRows {
    means: Vec<f64>,
    /// Of each centred column, and of the bias.
    scales: Vec<f64>,
    bias_scale: f64,
    rows: RowSet,
    /// √D
    roots: Vec<f64>,
    /// `None` if the matrix is not finite.
    factor: Option<Cholesky>,
}

impl HeavyRows {
    /// One for each score, with at most `count` rows. They must all be on this process.
    pub fn of_each_score(
        objective: &Objective<'_>,
        curvatures: &Curvatures,
        count: usize,
    ) -> Result<Vec<Self>> {
        let (own, units) = (diagonals(&curvatures.rows), objective.shape.units());
        let mut light = own.weighted.coefficients.clone();
        let choose = |score: usize| {
            let (rows, importances) = curvatures.of_score(&own, score);
            let mut heavy = Vec::from_iter(0..rows.len());
            if count < heavy.len() {
                heavy.select_nth_unstable_by(count, |&a, &b| {
                    importances[b].total_cmp(&importances[a])
                });
                heavy.truncate(count);
                heavy.sort_unstable();
            }
            heavy.iter().for_each(|at| light[at * units + score] *= HEAVY_ROW_SHARE);
            rows.select(heavy.into_iter().map(|at| (at, 1.0)))
        };
        let heavy = Vec::from_iter((0..units).map(choose));
        let light = Rows::new(own.weighted.rows.clone(), units, light, own.share);
        let rests = Diagonal::of_each_score(objective, &light, [0.0, curvatures.damping])?;
        let penalties = objective.penalties_on_device(curvatures.damping);
        Ok(heavy
            .iter()
            .zip(rests)
            .map(|(rows, rest)| Self::new(objective, rows, rest, &penalties))
            .collect())
    }

    fn new(objective: &Objective<'_>, heavy: &Rows, rest: Diagonal, penalties: &[f64]) -> Self {
        let Diagonal { means, inverses, bias } = rest;

        let scale = |(&whole, penalty): (&f64, &f64)| {
            inverse(penalty + LIGHT_ROW_SHARE * (inverse(whole) - penalty).max(0.0)).sqrt()
        };
        let (scales, bias_scale) =
            (Vec::from_iter(inverses.iter().zip(penalties).map(scale)), inverse(bias).sqrt());
        let rows =
            RowSet::new(objective, &heavy.weighted.rows, |j| (scales[j], -scales[j] * means[j]));
        let roots =
            Vec::from_iter(heavy.weighted.coefficients.iter().map(|c| (heavy.share * c).sqrt()));
        let mut matrix = rows.inner_products(objective.site.workers);
        for (i, row) in matrix.chunks_mut(rows.len).enumerate() {
            for (product, root) in row[..=i].iter_mut().zip(&roots) {
                *product = roots[i] * root * (*product + bias_scale * bias_scale);
            }
            // Raised by its rounding error, lest the inverse cease to be definite.
            row[i] = 1.0 + row[i] * (1.0 + 1e-6);
        }
        Self { means, scales, bias_scale, rows, roots, factor: Cholesky::new(matrix) }
    }
}

impl Metric for HeavyRows {
    fn solve(&self, vector: &mut [f64]) {
        let Some((bias, weights)) = vector.split_last_mut() else { return };
        for ((weight, scale), mean) in weights.iter_mut().zip(&self.scales).zip(&self.means) {
            *weight = scale * (*weight - *bias * mean);
        }
        *bias *= self.bias_scale;
        if let Some(factor) = &self.factor {
            let mut u = self.rows.times(weights);
            u.iter_mut()
                .zip(&self.roots)
                .for_each(|(u, root)| *u = root * (*u + self.bias_scale * *bias));
            factor.solve(&mut u);
            u.iter_mut().zip(&self.roots).for_each(|(u, root)| *u *= -root);
            self.rows.add_rows(&u, weights);
            *bias += self.bias_scale * u.iter().sum::<f64>();
        }
        weights.iter_mut().zip(&self.scales).for_each(|(weight, scale)| *weight *= scale);
        *bias = self.bias_scale * *bias - dot(&self.means, weights);
    }
}
