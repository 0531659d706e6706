//! Solves Newton's equations, with the accuracy of a QR factor where they need it.

use faer::{Mat, Side};

use super::double::Double;
use super::objective::Objective;
use super::penalty::Penalty;

/// Below this pivot, forming the Hessian would lose too many digits.
const LEAST_PIVOT: f64 = 1e-4;
/// Stands in for the root of the curvature in flat directions. It is above the QR factor's rounding.
const DAMPING: f64 = 1e-14;

/// A triangle R whose RᵀR is the Hessian, scaled to a unit diagonal.
pub struct Factor {
    triangle: Mat<f64>,
    moving: Vec<usize>,
    lengths: Vec<f64>,
}

impl Factor {
    /// `roots` are those of the rows' losses, and `bends` the curvatures of the penalties.
    pub fn new(objective: &Objective, roots: &[f64], bends: &[f64]) -> Self {
        let units = objective.units;
        // A softmax ignores what all its scores share, so one unit of a free column can stand still.
        let stands = |at: usize| {
            units > 1 && at.is_multiple_of(units) && objective.penalty(at) == Penalty::NONE
        };
        let moving = Vec::from_iter((0..bends.len()).filter(|&at| !stands(at)));
        let (height, order) = (objective.offsets.len(), moving.len());

        let mut root = Mat::<f64>::zeros(height + order, order);
        let shares = Vec::from_iter(objective.shares.iter().map(|share| share.sqrt()));
        let mut lengths = Vec::new();
        for (place, &at) in moving.iter().enumerate() {
            let (column, j, k) = (root.col_as_slice_mut(place), at / units, at % units);
            for (i, row) in objective.rows.iter().enumerate() {
                for score in i * units..(i + 1) * units {
                    column[score] = shares[i] * roots[score * units + k] * row[j];
                }
            }
            let square = bends[at] + column.iter().map(|entry| entry * entry).sum::<f64>();
            let length = if square > 1e-200 { square.sqrt() } else { 1.0 };
            column.iter_mut().for_each(|entry| *entry /= length);
            column[height + place] = (bends[at].sqrt() / length).hypot(DAMPING);
            lengths.push(length);
        }

        let of_rows = root.subrows(0, height);
        let mut hessian = of_rows.transpose() * of_rows;
        (0..order).for_each(|at| hessian[(at, at)] += root[(height + at, at)].powi(2));
        let triangle = match hessian.llt(Side::Lower) {
            Ok(cholesky) if (0..order).all(|at| cholesky.L()[(at, at)] > LEAST_PIVOT) => {
                cholesky.L().transpose().to_owned()
            }
            _ => root.qr().thin_R().to_owned(),
        };
        Self { triangle, moving, lengths }
    }

    /// The Newton step for a gradient, and its decrement.
    pub fn step(&self, gradient: &[Double]) -> (Vec<f64>, f64) {
        let scaled =
            |place: usize, _| -gradient[self.moving[place]].rounded() / self.lengths[place];
        let mut solution = Mat::from_fn(self.moving.len(), 1, scaled);
        self.triangle.transpose().solve_lower_triangular_in_place(solution.as_mut());
        let decrement = solution.squared_norm_l2();
        self.triangle.solve_upper_triangular_in_place(solution.as_mut());
        let mut step = vec![0.0; gradient.len()];
        for (place, &at) in self.moving.iter().enumerate() {
            step[at] = solution[(place, 0)] / self.lengths[place];
        }
        (step, decrement)
    }
}
