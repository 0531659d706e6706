//! The penalty λ‖x‖² + λ₁‖x‖₁, and the parameters that it skips.

use std::ops::Range;

use crate::core::vector::{add_scaled, dot, sum_of};

#[derive(Clone, Debug)]
pub(crate) struct Penalty {
    pub lambda: f64,
    pub l1: f64,
    /// The ascending columns that are skipped at the caller's wish.
    pub exempt: Vec<u32>,
    /// The parameters come in runs of this length. The last of a linear problem's runs is an intercept.
    run: usize,
    /// The parts of a run that count.
    spans: Vec<Range<usize>>,
}

impl Penalty {
    /// On all of `dimension` parameters.
    pub fn on_all(lambda: f64, dimension: usize) -> Self {
        let spans = std::iter::once(0..dimension).collect();
        Self { lambda, l1: 0.0, exempt: Vec::new(), run: dimension, spans }
    }

    /// On all but the last of every `stride` parameters, and the ascending `exempt` ones.
    pub fn on_weights([lambda, l1]: [f64; 2], stride: usize, exempt: Vec<u32>) -> Self {
        let ends = exempt.iter().map(|&column| column as usize).chain([stride - 1]);
        let spans =
            ends.scan(0, |start, end| Some(std::mem::replace(start, end + 1)..end)).collect();
        Self { lambda, l1, exempt, run: stride, spans }
    }

    pub fn is_none(&self) -> bool {
        self.lambda == 0.0 && self.l1 == 0.0
    }

    /// Whether it is smooth and treats all weights alike, as all but the proximal method need.
    pub fn is_plain(&self) -> bool {
        self.l1 == 0.0 && (self.exempt.is_empty() || self.lambda == 0.0)
    }

    /// Whether it holds a parameter back at all.
    pub fn acts_on(&self, parameter: usize) -> bool {
        let at = parameter % self.run;
        let span = self.spans.get(self.spans.partition_point(|span| span.end <= at));
        !self.is_none() && span.is_some_and(|span| span.contains(&at))
    }

    /// The penalised parts of a vector of this length.
    fn parts(&self, len: usize) -> impl Iterator<Item = Range<usize>> {
        let run =
            |start: usize| self.spans.iter().map(move |span| start + span.start..start + span.end);
        (0..len).step_by(self.run).flat_map(run)
    }

    fn square(&self, x: &[f64]) -> f64 {
        self.parts(x.len()).map(|part| dot(&x[part.clone()], &x[part])).sum()
    }

    pub fn value(&self, x: &[f64]) -> f64 {
        let size = || self.parts(x.len()).map(|part| sum_of(&x[part], f64::abs)).sum::<f64>();
        let smooth = if self.lambda == 0.0 { 0.0 } else { self.lambda * self.square(x) };
        smooth + if self.l1 == 0.0 { 0.0 } else { self.l1 * size() }
    }

    /// How much lower λ₁‖x‖₁ is at `to`. The difference of the two sums would lose a small change.
    pub fn rough_gain(&self, from: &[f64], to: &[f64]) -> f64 {
        let pairs = self.parts(to.len()).flat_map(|part| from[part.clone()].iter().zip(&to[part]));
        self.l1 * pairs.map(|(from, to)| from.abs() - to.abs()).sum::<f64>()
    }

    /// Adds the gradient of λ‖x‖², which is also the product of its Hessian with `x`.
    pub fn add_gradient(&self, x: &[f64], gradient: &mut [f64]) {
        for part in self.parts(x.len()).filter(|_| self.lambda > 0.0) {
            add_scaled(&mut gradient[part.clone()], 2.0 * self.lambda, &x[part]);
        }
    }

    /// An element of that Hessian, which is diagonal.
    pub fn curvature(&self, parameter: usize) -> f64 {
        if self.acts_on(parameter) { 2.0 * self.lambda } else { 0.0 }
    }

    /// The size of slope that a parameter needs, to leave zero.
    pub fn threshold(&self, parameter: usize) -> f64 {
        if self.acts_on(parameter) { self.l1 } else { 0.0 }
    }

    /// Without L1, the penalty's part of a duality gap, R(x) + R\*(v) − vᵀx, given `residual` =
    /// ∇R(x) − v. It leaves out the skipped parameters, for which the residual must be zero.
    pub fn gap(&self, residual: &[f64]) -> f64 {
        match self.square(residual) {
            0.0 => 0.0,
            square => square / (4.0 * self.lambda),
        }
    }

    /// The same for any penalty, given v itself. R\*(v) is Σ (|vⱼ| − λ₁)₊² / 4λ, and is zero if no |vⱼ|
    /// is over λ₁.
    pub fn duality(&self, x: &[f64], v: &[f64]) -> Duality {
        let mut found = Duality { gap: 0.0, gap_without_conjugate: 0.0, steepest: 0.0 };
        for (&x, &v) in self.parts(x.len()).flat_map(|part| x[part.clone()].iter().zip(&v[part])) {
            let own = if x == 0.0 { 0.0 } else { (self.lambda * x - v) * x + self.l1 * x.abs() };
            let excess = (v.abs() - self.l1).max(0.0);
            found.gap +=
                own + if excess > 0.0 { excess * excess / (4.0 * self.lambda) } else { 0.0 };
            found.gap_without_conjugate += own;
            found.steepest = found.steepest.max(v.abs());
        }
        found
    }
}

pub(crate) struct Duality {
    pub gap: f64,
    /// R(x) − vᵀx
    pub gap_without_conjugate: f64,
    /// The greatest |vⱼ|.
    pub steepest: f64,
}
