//! A matrix R with RᵀR = AᵀA, to the accuracy of a QR factor but at about the cost of a Gram matrix.
//!
//! Cholesky's factor of AᵀA is sound only for the columns that are far from depending on the others. Each
//! other column is replaced by what a regression on the sound ones leaves of it, and that is measured on the
//! rows again. So the columns become independent enough, or else are shown to be nothing but rounding.

use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Mat, Par};

use crate::core::add_new;
use crate::core::vector::add_scaled;
use crate::curvature::Cholesky;

/// A column is sound if the others leave this share of its square. About ten of its digits are then right.
const SOUND: f64 = 1e-6;
/// Each pass resolves that share again, so these reach the last digit of a double.
const MOST_PASSES: usize = 6;
/// The rounding of a sum of products, as a share of the sum of their sizes.
const ROUNDING: f64 = 4.0 * f64::EPSILON;

pub(super) struct Root {
    /// The first column, that of the constant, is zero but for its first element.
    pub rows: Mat<f64>,
    /// For each target, the length of what the features leave of it, which the rows lack.
    pub residuals: Vec<f64>,
    /// ‖Rv‖² is within about this share of ‖Av‖², for any v that has one target at most.
    pub error: f64,
    /// Those that it took beyond the Gram matrix.
    pub passes: usize,
}

/// Some `open` columns, less their regressions on the sound ones.
pub(super) struct Replacement {
    pub open: Vec<usize>,
    /// A column for each, which is zero for all but the sound ones.
    pub weights: Mat<f64>,
}

/// The columns from `first_target` on are targets. For some replacements and all the columns that they
/// replace, `products` gives the inner products of those with every column.
pub(super) fn root(
    mut gram: Mat<f64>,
    first_target: usize,
    products: impl Fn(&[Replacement], &[usize]) -> Mat<f64>,
) -> Option<Root> {
    let width = gram.nrows();
    // For each column, the square of the rounding that its replacements may have left in it.
    let (mut floors, mut replacements, mut replaced) =
        (vec![0.0; width], Vec::<Replacement>::new(), Vec::new());
    for passes in 0..=MOST_PASSES {
        let mut sizes = Vec::from_iter((0..first_target).map(|j| gram[(j, j)] + floors[j]));
        // A column of mere rounding stays, since the method judges a dependence by it. This makes the constant the first pivot.
        sizes[0] /= 2.0;
        let (factor, sound) =
            Cholesky::pivoted(gram.get(..first_target, ..first_target), &sizes, SOUND);
        (sound.first() == Some(&0)).then_some(())?;
        let mut is_sound = vec![false; width];
        sound.iter().for_each(|&j| is_sound[j] = true);
        let rest = Vec::from_iter((0..width).filter(|&j| !is_sound[j]));
        let mut parts = Mat::from_fn(sound.len(), rest.len(), |i, k| gram[(sound[i], rest[k])]);
        solve_lower_triangular_in_place(factor.lower(), parts.as_mut(), Par::Seq);
        let mut weights = parts.clone();
        solve_upper_triangular_in_place(factor.lower().transpose(), weights.as_mut(), Par::Seq);

        let left = |k: usize| (gram[(rest[k], rest[k])] - parts.col(k).squared_norm_l2()).max(0.0);
        let is_open = |&k: &usize| {
            let (j, terms) = (rest[k], sound.iter().zip(weights.col(k).iter()));
            let cancelled = gram[(j, j)]
                + terms.map(|(&i, weight)| gram[(i, i)] * weight * weight).sum::<f64>();
            SOUND * gram[(j, j)] > floors[j] && (j < first_target || left(k) < SOUND * cancelled)
        };
        let open = Vec::from_iter((0..rest.len()).filter(is_open));
        if open.is_empty() {
            let mut rows = Mat::zeros(sound.len(), width);
            for (k, &j) in sound.iter().enumerate() {
                rows.get_mut(..k + 1, j).copy_from(factor.lower().get(k, ..k + 1).transpose());
            }
            rest.iter().enumerate().for_each(|(k, &j)| rows.col_mut(j).copy_from(parts.col(k)));
            replacements.iter().rev().for_each(|one| one.undo(&mut rows));
            let residuals = (rest.len() + first_target - width..rest.len()).map(|k| left(k).sqrt());
            let squares = Vec::from_iter(sound.iter().map(|&j| gram[(j, j)]));
            let error = 2.0 * ROUNDING * (factor.trace_of_inverse(&squares) + 1.0 / SOUND);
            return Some(Root { rows, residuals: residuals.collect(), error, passes });
        }

        let mut spread = Mat::zeros(width, open.len());
        for (l, &k) in open.iter().enumerate() {
            let (j, terms) = (rest[k], sound.iter().zip(weights.col_as_slice(k)));
            terms.clone().for_each(|(&i, &weight)| spread[(i, l)] = weight);
            let size = gram[(j, j)].sqrt()
                + terms.map(|(&i, weight)| gram[(i, i)].sqrt() * weight.abs()).sum::<f64>();
            floors[j] += (ROUNDING * size).powi(2);
        }
        add_new(&mut replaced, open.iter().map(|&k| rest[k]));
        replacements
            .push(Replacement { open: open.iter().map(|&k| rest[k]).collect(), weights: spread });
        for (&j, found) in replaced.iter().zip(products(&replacements, &replaced).row_iter()) {
            gram.row_mut(j).copy_from(found);
            gram.col_mut(j).copy_from(found.transpose());
        }
    }
    None
}

impl Replacement {
    /// Puts the regressions back into the columns of a matrix.
    fn undo(&self, matrix: &mut Mat<f64>) {
        let fitted = &*matrix * &self.weights;
        for (k, &j) in self.open.iter().enumerate() {
            add_scaled(matrix.col_as_slice_mut(j), 1.0, fitted.col_as_slice(k));
        }
    }
}
