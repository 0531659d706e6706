//! Explicit Hessians from weighted sums of z zᵀ.
//!
//! A binary problem needs one sum. For softmax, diag(p) − p pᵀ is the sum over pairs of classes of
//! p_k p_l (e_k − e_l)(e_k − e_l)ᵀ. One sum per pair saves the diagonal blocks, and keeps the matrix
//! semidefinite through rounding.

use crate::problem::Shape;

/// The pairs of classes, each with its greater class first. Two classes are one pair.
pub(super) fn of(shape: Shape) -> Vec<(usize, usize)> {
    (0..shape.classes).flat_map(|k| (0..k).map(move |l| (k, l))).collect()
}

/// The whole matrix, given element (i, j ≤ i) of each pair's sum.
pub(super) fn assemble(shape: Shape, element: impl Fn(usize, usize, usize) -> f64) -> Vec<f64> {
    let (order, stride) = (shape.dimension(), shape.stride());
    let mut hessian = vec![0.0; order * order];
    for (pair, (k, l)) in of(shape).into_iter().enumerate() {
        let blocks = [(l, l, 1.0), (k, k, 1.0), (k, l, -1.0), (l, k, -1.0)];
        for &(a, b, sign) in &blocks[..if shape.units == 1 { 1 } else { 4 }] {
            let block = &mut hessian[(a * order + b) * stride..];
            for i in 0..stride {
                for j in 0..=i {
                    block[i * order + j] += sign * element(i, j, pair);
                    block[j * order + i] = block[i * order + j];
                }
            }
        }
    }
    hessian
}
