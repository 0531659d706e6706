//! A Cholesky factor that passes over each parameter that depends on those before it.

use crate::core::vector::{add_scaled, dot};

/// M = L Lᵀ on the kept parameters of a semidefinite matrix.
pub(crate) struct Pivots {
    order: usize,
    pub kept: Vec<usize>,
    /// The rows of L, each with its diagonal element last.
    rows: Vec<Vec<f64>>,
    /// Each dependent parameter, with the row of L that it would have had.
    skipped: Vec<(usize, Vec<f64>)>,
}

impl Pivots {
    /// Takes the `candidates` in turn. One is dependent if those before it leave under a `tolerance`
    /// of its diagonal element.
    pub fn new(
        matrix: &[f64],
        candidates: impl IntoIterator<Item = usize>,
        tolerance: f64,
    ) -> Self {
        let order = matrix.len().isqrt();
        let mut this = Self { order, kept: Vec::new(), rows: Vec::new(), skipped: Vec::new() };
        for at in candidates {
            let (mut row, diagonal) =
                (this.whiten(&matrix[at * order..][..order]), matrix[at * (order + 1)]);
            match diagonal - dot(&row, &row) {
                rest if rest > tolerance * diagonal => {
                    row.push(rest.sqrt());
                    this.kept.push(at);
                    this.rows.push(row);
                }
                _ => this.skipped.push((at, row)),
            }
        }
        this
    }

    /// L⁻¹ v, for the kept elements of v. Its squared length is vᵀ M⁻¹ v.
    pub fn whiten(&self, vector: &[f64]) -> Vec<f64> {
        let mut solved = Vec::with_capacity(self.kept.len() + 1);
        for (&at, row) in self.kept.iter().zip(&self.rows) {
            let known = solved.len();
            solved.push((vector[at] - dot(&row[..known], &solved)) / row[known]);
        }
        solved
    }

    /// L⁻ᵀ w, for as many of the first kept parameters as w has elements, and zero elsewhere.
    fn unwhiten(&self, mut white: Vec<f64>) -> Vec<f64> {
        let mut vector = vec![0.0; self.order];
        while let Some(last) = white.pop() {
            let (at, row) = (self.kept[white.len()], &self.rows[white.len()]);
            vector[at] = last / row[white.len()];
            add_scaled(&mut white, -vector[at], row);
        }
        vector
    }

    /// M⁻¹ v on the kept parameters, and zero elsewhere.
    pub fn solve(&self, vector: &[f64]) -> Vec<f64> {
        self.unwhiten(self.whiten(vector))
    }

    /// Each dependent parameter, with a direction that lowers it by 1 and in which M is flat.
    pub fn flat_directions(&self) -> impl Iterator<Item = (usize, Vec<f64>)> {
        self.skipped.iter().map(|(at, row)| {
            let mut direction = self.unwhiten(row.clone());
            direction[*at] = -1.0;
            (*at, direction)
        })
    }
}
