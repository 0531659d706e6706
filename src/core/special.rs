//! The logistic functions, in plain f64.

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
