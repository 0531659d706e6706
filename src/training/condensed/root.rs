//! A matrix R with RᵀR = AᵀA, to the accuracy of a QR factor but at about the cost of a Gram matrix.
//!
//! Cholesky's factor of AᵀA is sound only for the columns that are far from depending on the others. Each
//! other column is replaced by what a regression on the sound ones leaves of it, and that is measured on the
//! rows again. So the columns become independent enough, or else are shown to be nothing but rounding.

use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Mat, MatRef, Par};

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

/// Some `open` columns, less their regressions on the `sound` ones.
struct Replacement {
    sound: Vec<usize>,
    open: Vec<usize>,
    weights: Mat<f64>,
}

/// The columns from `first_target` on are targets. `products` gives (A D)ᵀ A for some directions D.
pub(super) fn root(
    mut gram: Mat<f64>,
    first_target: usize,
    products: impl Fn(MatRef<'_, f64>) -> Mat<f64>,
) -> Option<Root> {
    let width = gram.nrows();
    let lengths = Vec::from_iter((0..width).map(|j| gram[(j, j)].sqrt()));
    // Each column as a combination of those of A, once any is replaced, and the rounding that it may hold.
    let (mut basis, mut floors, mut replacements) = (None, vec![0.0; width], Vec::new());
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
            replacements.iter().rev().for_each(|one: &Replacement| one.apply(&mut rows, 1.0));
            let residuals = (rest.len() + first_target - width..rest.len()).map(|k| left(k).sqrt());
            let squares = Vec::from_iter(sound.iter().map(|&j| gram[(j, j)]));
            let error = 2.0 * ROUNDING * (factor.trace_of_inverse(&squares) + 1.0 / SOUND);
            return Some(Root { rows, residuals: residuals.collect(), error, passes });
        }

        let weights = Mat::from_fn(sound.len(), open.len(), |i, k| weights[(i, open[k])]);
        let replacement =
            Replacement { sound, open: open.iter().map(|&k| rest[k]).collect(), weights };
        let basis: &mut Mat<f64> = basis.get_or_insert_with(|| Mat::identity(width, width));
        replacement.apply(basis, -1.0);
        let directions = columns(basis, &replacement.open);
        let found = products(directions.as_ref()) * &*basis;
        for (k, &j) in replacement.open.iter().enumerate() {
            let size: f64 = directions
                .col(k)
                .iter()
                .zip(&lengths)
                .map(|(part, length)| part.abs() * length)
                .sum();
            floors[j] = (ROUNDING * size).powi(2);
            gram.row_mut(j).copy_from(found.row(k));
            gram.col_mut(j).copy_from(found.row(k).transpose());
            gram[(j, j)] = gram[(j, j)].max(0.0);
        }
        replacements.push(replacement);
    }
    None
}

impl Replacement {
    /// Takes the regressions off the columns of a matrix, or with a `sign` of 1 puts them back.
    fn apply(&self, matrix: &mut Mat<f64>, sign: f64) {
        let fitted = columns(matrix, &self.sound) * &self.weights;
        for (&j, fitted) in self.open.iter().zip(fitted.col_iter()) {
            matrix
                .col_as_slice_mut(j)
                .iter_mut()
                .zip(fitted.iter())
                .for_each(|(own, part)| *own += sign * part);
        }
    }
}

fn columns(matrix: &Mat<f64>, chosen: &[usize]) -> Mat<f64> {
    Mat::from_fn(matrix.nrows(), chosen.len(), |i, k| matrix[(i, chosen[k])])
}
