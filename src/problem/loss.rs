//! The losses in plain f64: the definitions that every backend is tested against.

use super::Problem;
use crate::CurvatureKind;

/// A binary loss and its derivatives with respect to the margin.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Binary {
    pub value: f64,
    pub slope: f64,
    hessian: f64,
    gauss_newton: f64,
}

impl Binary {
    pub fn new(problem: Problem, margin: f64, positive: bool) -> Self {
        let sign = if positive { 1.0 } else { -1.0 };
        // Both are computed directly: 1 - right would lose a small `wrong` to rounding.
        let (right, wrong) = (sigmoid(sign * margin), sigmoid(-sign * margin));
        let spread = right * wrong;
        if problem == Problem::Nls {
            Self {
                value: wrong * wrong,
                slope: -2.0 * sign * wrong * spread,
                hessian: 2.0 * wrong * spread * (2.0 * right - wrong),
                gauss_newton: 2.0 * spread * spread,
            }
        } else {
            let value = (-sign * margin).max(0.0) + (-margin.abs()).exp().ln_1p();
            Self { value, slope: -sign * wrong, hessian: spread, gauss_newton: spread }
        }
    }

    pub fn curvature(&self, kind: CurvatureKind) -> f64 {
        match kind {
            CurvatureKind::Hessian => self.hessian,
            CurvatureKind::GaussNewton => self.gauss_newton,
        }
    }
}

pub(crate) fn sigmoid(t: f64) -> f64 {
    1.0 / (1.0 + (-t).exp())
}

/// Turns scores into probabilities, and returns the cross-entropy of class `label`.
pub(crate) fn softmax(scores: &mut [f64], label: usize) -> f64 {
    let top = (0..scores.len()).max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(0);
    let (highest, behind) = (scores[top], scores[top] - scores[label]);
    scores.iter_mut().for_each(|score| *score = (*score - highest).exp());
    let others: f64 = scores[..top].iter().chain(&scores[top + 1..]).sum();
    scores.iter_mut().for_each(|score| *score /= 1.0 + others);
    behind + others.ln_1p()
}
