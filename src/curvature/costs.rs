//! What explicit matrices cost. The estimates come from the shape of the data and never from a
//! clock, so that runs repeat. They are fitted to a CPU, where the choices matter most.

use crate::core::tuning;
use crate::objective::Objective;

/// In units of the gradient of one row.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Costs {
    /// Of adding a row to the matrix.
    pub per_row: f64,
    pub factorisation: f64,
}

impl Costs {
    /// Of the Hessian of a linear problem, on so many of its columns.
    pub fn of_hessian(objective: &Objective<'_>, columns: usize) -> Self {
        let Objective { shape, summary, .. } = objective;
        let (units, (length, square)) = (shape.units() as f64, summary.squares.row_length());
        let (order, pairs) = (units * (columns + 1) as f64, (units * (units - 1.0) / 2.0).max(1.0));
        let square = square.min((columns * columns) as f64);
        // Rough nanoseconds.
        let (gradient, outer_product) = if summary.sparse {
            (
                4.0 * units + 0.7 * length * (units / 4.0).ceil(),
                0.25 * square * (pairs / 8.0).ceil(),
            )
        } else {
            (2.0 * units + 0.14 * length * (units / 2.0).ceil(), square * pairs / 120.0)
        };
        Self {
            per_row: 2.0 + outer_product / gradient,
            factorisation: order * order * (5.0 + order / 75.0) / gradient,
        }
    }

    /// Those of the whole Hessian, if it is the model to use.
    pub fn of_full_model(objective: &Objective<'_>) -> Option<Self> {
        let shape = &objective.shape;
        let suits = !shape.problem.is_network() && shape.dimension() <= tuning::EXPLICIT_LIMIT;
        suits.then(|| Self::of_hessian(objective, shape.features))
    }
}
