//! The second moments of each layer's inputs and errors, from which Kronecker factors are made.

use faer::{MatMut, MatRef};

use super::layer::Input;
use super::propagation::{BLOCK, Propagation};
use super::rows::Rows;
use crate::backend::descent::{Square, probe};
use crate::core::lanes::Lanes;
use crate::core::real::Real;
use crate::core::vector::add_scaled;
use crate::predictor::Shape;
use crate::{CurvatureKind, Sample};

/// See [`Losses::moments`](crate::backend::Losses::moments). `x` is in the kernels' layout.
pub(super) fn sums<L: Lanes>(
    net: &Propagation<'_, L>,
    shape: &Shape,
    x: &[L::Real],
    sample: &Sample,
    seed: u32,
) -> Vec<f64> {
    if sample.is_empty() {
        return Vec::new();
    }
    let blocks = Rows::of(sample).chunks(BLOCK.min(sample.len().div_ceil(2))).collect();
    let mut total = vec![0.0; Square::total(shape)];
    for sums in net.store.workers.map(blocks, |rows| of_block(net, shape, x, rows, seed)) {
        add_scaled(&mut total, 1.0, &sums);
    }
    total
}

fn of_block<L: Lanes>(
    net: &Propagation<'_, L>,
    shape: &Shape,
    x: &[L::Real],
    rows: Rows<'_>,
    seed: u32,
) -> Vec<L::Real> {
    let (zeros, last, top) = (|len| vec![L::Real::ZERO; len], net.last(), net.layers.len() - 1);
    let [mut found, mut back] = [(); 2].map(|()| zeros(rows.len * net.row_len()));
    let (mut buffer, mut curvatures) = (Vec::new(), zeros(rows.len * last.width()));
    let input = Input::of(net.l, net.layers[0], &net.store.table, rows, &mut buffer);
    net.forward(rows, input, x, &mut found, (&mut curvatures, CurvatureKind::GaussNewton));
    let errors = net.split(&mut found, top)[1].chunks_mut(last.width());
    for (at, (errors, curvatures)) in errors.zip(curvatures.chunks(last.width())).enumerate() {
        probe((seed, rows.start + at), net.is_softmax, &curvatures[..last.units], errors);
    }

    let mut sums = zeros(Square::total(shape));
    for (depth, [of_inputs, of_errors]) in Square::all(shape).into_iter().enumerate().rev() {
        let [hidden, errors] = net.split(&mut found, depth);
        let errors = net.layers[depth].view(errors).subcols(of_errors.skipped, of_errors.order);
        L::Real::multiply_lower(square(&mut sums, of_errors), errors.transpose(), errors);
        if depth > 0 {
            let (below, units) = (net.layers[depth - 1], of_inputs.order - 1);
            let inputs: MatRef<'_, _> = below.view(hidden).subcols(of_inputs.skipped, units);
            let corner = square(&mut sums, of_inputs).submatrix_mut(0, 0, units, units);
            L::Real::multiply_lower(corner, inputs.transpose(), inputs);
            // The last row is that of the constant input.
            let of_constant = &mut sums[of_inputs.range()][units * of_inputs.order..];
            for row in hidden.chunks(below.width()) {
                let row = &row[of_inputs.skipped..below.units];
                of_constant.iter_mut().zip(row).for_each(|(sum, &h)| *sum += h);
            }
            of_constant[units] = Real::round_from(rows.len as f64);
            net.descend(depth, x, [&mut found, &mut back]);
        }
    }
    sums
}

fn square<T>(sums: &mut [T], square: Square) -> MatMut<'_, T> {
    MatMut::from_row_major_slice_mut(&mut sums[square.range()], square.order, square.order)
}
