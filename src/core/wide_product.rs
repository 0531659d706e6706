//! Products of the small matrices in a network's layers, with AVX-512.
//!
//! A general product copies both factors into panels first, which pays on large matrices only. On 128
//! rows of a layer of 128 units, faer's reaches three quarters of the processor's peak. This one reads
//! the factors where they lie, and comes within a twentieth of the peak.

use std::arch::x86_64::*;
use std::array::from_fn;
use std::cell::RefCell;

use faer::{Accum, MatMut, MatRef};

/// The numbers in a vector.
const WIDE: usize = 16;
/// The columns of a panel of the right factor, and its rows. It stays in the first two caches.
const PANEL: (usize, usize) = (4 * WIDE, 256);

thread_local! {
    /// A panel whose rows had to be brought together.
    static COPY: RefCell<Vec<__m512>> = const { RefCell::new(Vec::new()) };
}

/// out = a b, or out += a b. Returns false, having done nothing, if the processor lacks AVX-512 or the
/// matrices do not lie row by row or column by column.
pub(super) fn multiply(
    out: MatMut<'_, f32>,
    accumulate: Accum,
    a: MatRef<'_, f32>,
    b: MatRef<'_, f32>,
) -> bool {
    assert!(out.shape() == (a.nrows(), b.ncols()) && a.ncols() == b.nrows());
    let (out, a, b) = match out.col_stride() {
        1 => (out, a, b),
        _ => (out.transpose_mut(), b.transpose(), a.transpose()),
    };
    let suits = out.col_stride() == 1 && (b.col_stride() == 1 || b.row_stride() == 1);
    let suits = suits && b.nrows() > 0 && is_x86_feature_detected!("avx512f");
    if suits {
        // SAFETY: the processor has AVX-512, and the shapes and strides were just checked.
        COPY.with_borrow_mut(|copy| unsafe { by_panels(out, accumulate, a, b, copy) });
    }
    suits
}

/// # Safety
/// The shapes must agree, the rows of `out` must be contiguous, and the rows or columns of `b`.
#[target_feature(enable = "avx512f")]
unsafe fn by_panels(
    mut out: MatMut<'_, f32>,
    accumulate: Accum,
    a: MatRef<'_, f32>,
    b: MatRef<'_, f32>,
    copy: &mut Vec<__m512>,
) {
    let (terms, columns) = b.shape();
    let depth = terms.div_ceil(terms.div_ceil(PANEL.1));
    for first in (0..terms).step_by(depth) {
        let (depth, adds) = (depth.min(terms - first), first > 0 || accumulate == Accum::Add);
        for left in (0..columns).step_by(PANEL.0) {
            let width = PANEL.0.min(columns - left);
            let (a, out) = (a.subcols(first, depth), out.as_mut().subcols_mut(left, width));
            let mut panel = b.submatrix(first, left, depth, width);
            // Rows that lie far apart would evict each other from the cache.
            if panel.col_stride() != 1 || panel.row_stride() > 256 {
                panel = gathered(panel, copy);
            }
            // SAFETY: these parts agree in shape, their rows are contiguous, and `width` is at most
            // that of the tile.
            unsafe {
                match width.div_ceil(WIDE) {
                    1 => by_tiles::<8, 1>(out, adds, a, panel),
                    2 => by_tiles::<8, 2>(out, adds, a, panel),
                    3 => by_tiles::<4, 3>(out, adds, a, panel),
                    _ => by_tiles::<4, 4>(out, adds, a, panel),
                }
            }
        }
    }
}

/// The lanes of a vector that hold any of so many numbers.
fn mask(len: usize) -> __mmask16 {
    ((1u32 << len.min(WIDE)) - 1) as __mmask16
}

/// Works on tiles of `ROWS` rows and `VECTORS` vectors, whose sums stay in registers.
///
/// # Safety
/// The shapes must agree. The rows of `out` and `b` must be contiguous, and end in their last vector.
#[target_feature(enable = "avx512f")]
unsafe fn by_tiles<const ROWS: usize, const VECTORS: usize>(
    out: MatMut<'_, f32>,
    adds: bool,
    a: MatRef<'_, f32>,
    b: MatRef<'_, f32>,
) {
    let (rows, last) = (out.nrows(), mask(out.ncols() - (VECTORS - 1) * WIDE));
    let lanes = |vector: usize| if vector + 1 < VECTORS { !0 } else { last };
    for top in (0..rows).step_by(ROWS) {
        // Past the last row, that one is worked again, with the same result.
        let tile: [isize; ROWS] = from_fn(|i| (top + i).min(rows - 1) as isize);
        let of_a = tile.map(|row| a.as_ptr().wrapping_offset(row * a.row_stride()));
        let of_out = tile.map(|row| out.as_ptr_mut().wrapping_offset(row * out.row_stride()));
        // SAFETY: every row and term is within its matrix, and the masks leave out what is past a row.
        unsafe {
            let mut sums = [[_mm512_setzero_ps(); VECTORS]; ROWS];
            for (sums, row) in sums.iter_mut().zip(of_out).filter(|_| adds) {
                for (j, sum) in sums.iter_mut().enumerate() {
                    *sum = _mm512_maskz_loadu_ps(lanes(j), row.add(j * WIDE));
                }
            }
            for term in 0..b.nrows() as isize {
                let (of_b, mut row) = (b.as_ptr().offset(term * b.row_stride()), sums[0]);
                for (j, vector) in row.iter_mut().enumerate() {
                    *vector = _mm512_maskz_loadu_ps(lanes(j), of_b.add(j * WIDE));
                }
                for i in 0..ROWS {
                    let factor = _mm512_set1_ps(*of_a[i].offset(term * a.col_stride()));
                    for j in 0..VECTORS {
                        sums[i][j] = _mm512_fmadd_ps(factor, row[j], sums[i][j]);
                    }
                }
            }
            for (sums, row) in sums.iter().zip(of_out) {
                for (j, &sum) in sums.iter().enumerate() {
                    _mm512_mask_storeu_ps(row.add(j * WIDE), lanes(j), sum);
                }
            }
        }
    }
}

/// A copy of a panel that lies row by row or column by column, with its rows together.
#[target_feature(enable = "avx512f")]
fn gathered<'a>(panel: MatRef<'_, f32>, copy: &'a mut Vec<__m512>) -> MatRef<'a, f32> {
    let ((depth, width), vectors) = (panel.shape(), panel.ncols().div_ceil(WIDE));
    copy.resize(PANEL.1 * PANEL.0 / WIDE, _mm512_setzero_ps());
    // Up to a vector's worth of a row or a column, from some element on.
    let load = |line: faer::ColRef<'_, f32>, from: usize| {
        let rest = line.subrows(from, line.nrows() - from);
        assert!(rest.row_stride() == 1);
        // SAFETY: the elements are contiguous, and the mask leaves out what is past them.
        unsafe { _mm512_maskz_loadu_ps(mask(rest.nrows()), rest.as_ptr()) }
    };
    for j in 0..vectors {
        if panel.col_stride() == 1 {
            (0..depth)
                .for_each(|i| copy[i * vectors + j] = load(panel.row(i).transpose(), j * WIDE));
            continue;
        }
        for top in (0..depth).step_by(WIDE) {
            let mut square = [_mm512_setzero_ps(); WIDE];
            for (at, column) in square.iter_mut().enumerate() {
                *column = load(panel.col((j * WIDE + at).min(width - 1)), top);
            }
            for (i, row) in transposed(square).into_iter().enumerate() {
                copy[(top + i) * vectors + j] = row;
            }
        }
    }
    // SAFETY: a vector is nothing but its numbers.
    let (_, numbers, _) = unsafe { copy[..depth * vectors].align_to::<f32>() };
    MatRef::from_row_major_slice(numbers, depth, vectors * WIDE).subcols(0, width)
}

/// Four perfect shuffles of its 256 numbers transpose a square.
#[target_feature(enable = "avx512f")]
fn transposed(mut square: [__m512; WIDE]) -> [__m512; WIDE] {
    let first = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    let halves = [first, _mm512_add_epi32(first, _mm512_set1_epi32(8))];
    for _ in 0..4 {
        let before = square;
        for (i, vector) in square.iter_mut().enumerate() {
            *vector =
                _mm512_permutex2var_ps(before[i / 2], halves[i % 2], before[i / 2 + WIDE / 2]);
        }
    }
    square
}

#[cfg(test)]
mod tests {
    use faer::Mat;

    use super::*;

    /// Whole numbers keep every sum exact. The margin around the result must stay as it was.
    #[test]
    fn products_of_awkward_shapes_and_layouts_are_exact() {
        let whole = |rows: usize, columns: usize| {
            Mat::from_fn(rows, columns, |i, j| ((7 * i + 3 * j + i * j) % 11) as f32 - 5.0)
        };
        let shapes =
            [(1, 1, 1), (3, 17, 15), (9, 256, 16), (5, 515, 33), (13, 8, 49), (8, 31, 300)];
        for ((m, k, n), case) in shapes.into_iter().flat_map(|s| (0..16).map(move |case| (s, case)))
        {
            let [flips_a, flips_b, flips_out, adds] = [1, 2, 4, 8].map(|bit| case & bit != 0);
            let [a, b, mut out] = [(m, k, flips_a), (k, n, flips_b), (m + 2, n + 2, flips_out)]
                .map(
                    |(rows, columns, flips)| {
                        if flips { whole(columns, rows) } else { whole(rows, columns) }
                    },
                );
            let a = if flips_a { a.transpose() } else { a.as_ref() };
            let b = if flips_b { b.transpose() } else { b.as_ref() };
            let mut out = if flips_out { out.as_mut().transpose_mut() } else { out.as_mut() };
            let (mut expected, accumulate) =
                (out.to_owned(), if adds { Accum::Add } else { Accum::Replace });
            let inner = expected.submatrix_mut(1, 1, m, n);
            faer::linalg::matmul::matmul(inner, accumulate, a, b, 1.0, faer::Par::Seq);
            let done = multiply(out.as_mut().submatrix_mut(1, 1, m, n), accumulate, a, b);
            assert_eq!(done, is_x86_feature_detected!("avx512f"));
            assert!(!done || out == expected, "{m} x {k} x {n}, case {case}");
        }
    }
}
