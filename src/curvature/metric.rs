//! Positive definite matrices M that precondition CG and shape the trust region, ‖d‖² = dᵀMd.

pub(crate) trait Metric {
    /// Replaces `vector` by M⁻¹ `vector`.
    fn solve(&self, vector: &mut [f64]);

    /// M⁻¹ `vector`.
    fn solved(&self, vector: &[f64]) -> Vec<f64> {
        let mut solved = vector.to_vec();
        self.solve(&mut solved);
        solved
    }
}

impl<M: Metric + ?Sized> Metric for Box<M> {
    fn solve(&self, vector: &mut [f64]) {
        (**self).solve(vector);
    }
}

pub(crate) struct Identity;

impl Metric for Identity {
    fn solve(&self, _: &mut [f64]) {}
}
