//! Solves Newton's equations, with the accuracy of a QR factor where they need it.

use std::ops::Range;

use faer::{Mat, Side};

use super::double::Double;
use super::objective::Objective;
use super::penalty::Penalty;

/// Below this pivot, forming the Hessian would lose too many digits.
const LEAST_PIVOT: f64 = 1e-4;
/// Stands in for the root of the curvature in flat directions. It is above the QR factor's rounding.
const DAMPING: f64 = 1e-14;

/// A triangle R whose RᵀR is the Hessian along some moves, scaled to a unit diagonal.
pub struct Factor {
    triangle: Mat<f64>,
    /// The parameters that each move raises by 1.
    moves: Vec<Range<usize>>,
    lengths: Vec<f64>,
}

/// A move for each parameter, but for one unit in each column of a softmax. In its place all the units
/// move together. Only the penalty feels that, and its curvature would be lost among the rows' own.
fn moves(objective: &Objective, bends: &[f64]) -> Vec<Range<usize>> {
    let (units, mut moves) = (objective.units, Vec::new());
    for (j, &penalty) in objective.penalties.iter().enumerate() {
        let all = j * units..(j + 1) * units;
        let stiffest = all.clone().max_by(|&a, &b| bends[a].total_cmp(&bends[b]));
        moves.extend(all.clone().filter(|&at| Some(at) != stiffest).map(|at| at..at + 1));
        moves.extend((units == 1 || penalty != Penalty::NONE).then_some(all));
    }
    moves
}

/// The R of a QR factorisation, for columns of at most unit length, however nearly dependent they are.
pub fn triangle_of(mut matrix: Mat<f64>) -> Mat<f64> {
    // faer is fast, but takes a column for dependent if little is left of it.
    let (order, mut triangle) = (matrix.ncols(), matrix.qr().thin_R().to_owned());
    if (0..order).all(|at| triangle[(at, at)].abs() > 1e-13 * matrix.nrows() as f64) {
        return triangle;
    }
    // Modified Gram-Schmidt gives as accurate an R as reflections do (Björck and Paige, 1992).
    for j in 0..order {
        triangle[(j, j)] = matrix.col(j).norm_l2();
        let unit = matrix.col(j) / triangle[(j, j)].max(1e-300);
        for k in j + 1..order {
            let along = unit.transpose() * matrix.col(k);
            let entries = matrix.col_as_slice_mut(k).iter_mut();
            entries.zip(unit.iter()).for_each(|(entry, unit)| *entry -= along * unit);
            triangle[(j, k)] = along;
        }
    }
    triangle
}

impl Factor {
    /// `roots` are those of the rows' losses, and `bends` the curvatures of the penalties.
    pub fn new(objective: &Objective, roots: &[f64], bends: &[f64]) -> Self {
        let (units, height, moves) =
            (objective.units, objective.offsets.len(), moves(objective, bends));
        let shares = Vec::from_iter(objective.shares.iter().map(|share| share.sqrt()));
        // The Hessian is SᵀS, where S has a row for each score and then one for each penalty.
        let mut root = Mat::<f64>::zeros(height + bends.len(), moves.len());
        let mut lengths = Vec::new();
        for (place, moved) in moves.iter().enumerate() {
            let (of_rows, of_penalties) = root.col_as_slice_mut(place).split_at_mut(height);
            let (j, k) = (moved.start / units, moved.start % units);
            for (i, row) in objective.rows.iter().enumerate().filter(|_| moved.len() == 1) {
                for score in i * units..(i + 1) * units {
                    of_rows[score] = shares[i] * roots[score * units + k] * row[j];
                }
            }
            moved.clone().for_each(|at| of_penalties[at] = bends[at].sqrt());
            let length = Some(root.col(place).norm_l2()).filter(|&l| l > 1e-100).unwrap_or(1.0);
            root.col_as_slice_mut(place).iter_mut().for_each(|entry| *entry /= length);
            lengths.push(length);
        }

        let (top, order) = (root.nrows(), moves.len());
        let triangle = match (root.transpose() * &root).llt(Side::Lower) {
            Ok(cholesky) if (0..order).all(|at| cholesky.L()[(at, at)] > LEAST_PIVOT) => {
                cholesky.L().transpose().to_owned()
            }
            _ => {
                root.resize_with(top + order, order, |i, j| DAMPING * f64::from(i == top + j));
                triangle_of(root)
            }
        };
        Self { triangle, moves, lengths }
    }

    /// The Newton step for a gradient, and its decrement.
    pub fn step(&self, gradient: &[Double]) -> (Vec<Double>, f64) {
        let mut solution = Mat::from_fn(self.moves.len(), 1, |place, _| {
            let slope: Double = gradient[self.moves[place].clone()].iter().copied().sum();
            -slope.rounded() / self.lengths[place]
        });
        self.triangle.transpose().solve_lower_triangular_in_place(solution.as_mut());
        let decrement = solution.squared_norm_l2();
        self.triangle.solve_upper_triangular_in_place(solution.as_mut());
        let mut step = vec![Double::default(); gradient.len()];
        for (place, moved) in self.moves.iter().enumerate() {
            moved.clone().for_each(|at| step[at] += solution[(place, 0)] / self.lengths[place]);
        }
        (step, decrement)
    }
}
