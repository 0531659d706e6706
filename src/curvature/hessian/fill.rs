//! Curvature that a Hessian's matrix has beyond that of its rows.

use crate::core::vector::add_scaled;
use crate::objective::Objective;

#[derive(Clone)]
pub(super) struct Fill {
    pub diagonal: Vec<f64>,
    /// For each column, what is added between its parameters in any two units.
    across: Vec<f64>,
}

impl Fill {
    pub fn none(order: usize, stride: usize) -> Self {
        Self { diagonal: vec![0.0; order], across: vec![0.0; stride] }
    }

    /// Makes a matrix definite in what the objective ignores: absent classes, the mean over the classes,
    /// biases without an intercept, and columns of zeros. Those have no gradient, so any curvature will do.
    pub fn ignored(objective: &Objective<'_>, columns: &[u32], matrix: &mut [f64]) -> Self {
        let Objective { shape, summary, penalty, to_device, .. } = objective;
        let (stride, order) = (columns.len() + 1, matrix.len().isqrt());
        let mut fill = Self::none(order, stride);
        for (j, column) in columns.iter().map(|&j| j as usize).chain([shape.features]).enumerate() {
            let (across, is_free) = ((j..order).step_by(stride), penalty.term(column).is_free());
            if to_device.centred || is_free && shape.ignores_mean_score() {
                let diagonal = |at: usize| matrix[at * (order + 1)];
                let most = across.clone().map(diagonal).fold(0.0, f64::max);
                let absent =
                    across.clone().filter(|at| is_free && objective.is_absent(at / stride));
                absent.for_each(|at| fill.diagonal[at] = most);
                let least =
                    across.clone().map(|at| diagonal(at) + fill.diagonal[at]).fold(most, f64::min);
                fill.across[j] = least.max(1e-9 * most);
                for (k, l) in across.clone().flat_map(|k| across.clone().map(move |l| (k, l))) {
                    matrix[k * order + l] += fill.across[j];
                }
            }
            // Any other column without curvature may yet have a slope, which must not look harmless.
            let is_ignored =
                summary.magnitudes.get(column).map_or(!to_device.intercept, |&size| size == 0.0);
            for at in across.filter(|_| is_free) {
                if matrix[at * (order + 1)] == 0.0 {
                    fill.diagonal[at] = if is_ignored { 1.0 } else { 1e-200 };
                }
                matrix[at * (order + 1)] += fill.diagonal[at];
            }
        }
        fill
    }

    /// Adds its product with a vector.
    pub fn add_product(&self, vector: &[f64], product: &mut [f64]) {
        let (stride, mut sums) = (self.across.len(), vec![0.0; self.across.len()]);
        vector.chunks(stride).for_each(|unit| add_scaled(&mut sums, 1.0, unit));
        for (at, product) in product.iter_mut().enumerate() {
            *product +=
                self.diagonal[at] * vector[at] + self.across[at % stride] * sums[at % stride];
        }
    }
}
