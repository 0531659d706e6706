//! Builds the matrix from columns that are ready. A factor costs one entry for each row, however
//! many levels it has.

use rayon::prelude::*;

use super::cells::Table;
use crate::data::Layout;
use crate::data::matrix::suits_dense;
use crate::data::peers::Peers;
use crate::{Matrix, Result};

/// Rows that one task writes.
const PART: usize = 4096;
/// In place of the feature of a level that has none.
pub(super) const NO_FEATURE: u32 = u32::MAX;

/// Where one column's entries come from.
pub(super) enum Entries<'a> {
    Number {
        values: Values<'a>,
        feature: u32,
        origin: f64,
        /// What a gap takes, the origin already taken off, and whether the next feature marks it.
        fill: f32,
        marked: bool,
    },
    /// The code of each row, and the feature of each code.
    Level { codes: &'a [u32], features: Vec<u32> },
}

pub(super) enum Values<'a> {
    /// A position in each row of the grid.
    Singles(usize),
    Doubles(&'a [f64]),
}

/// Counts of a grid's cells.
pub(super) struct Survey {
    pub nonzeros: usize,
    pub has_gaps: bool,
}

pub(super) fn survey(grid: &[f32]) -> Survey {
    let count = |part: &[f32]| {
        part.iter().fold((0u32, 0u32), |(nonzeros, gaps), &value| {
            (nonzeros + u32::from(value != 0.0), gaps + u32::from(value.is_nan()))
        })
    };
    let parts = grid.par_chunks(1 << 16).map(count).map(|(n, gaps)| (n as usize, gaps > 0));
    let (nonzeros, has_gaps) = parts.reduce(|| (0, false), |a, b| (a.0 + b.0, a.1 | b.1));
    Survey { nonzeros, has_gaps }
}

/// Whether the rows of all processes are best kept dense.
pub(super) fn is_dense(
    table: &Table,
    inputs: &[Entries<'_>],
    survey: &Survey,
    features: usize,
    peers: &impl Peers,
) -> Result<bool> {
    let in_grid =
        |input: &&Entries<'_>| matches!(input, Entries::Number { values: Values::Singles(_), .. });
    let others = inputs.len() - inputs.iter().filter(in_grid).count();
    let nonzeros = peers.total(survey.nonzeros + table.rows * others)?;
    Ok(suits_dense(nonzeros, peers.total(table.rows)?, features))
}

/// Whether the grid, if it has no gaps, is the matrix.
pub(super) fn is_grid(table: &Table, inputs: &[Entries<'_>], features: usize) -> bool {
    let in_place = |(at, input): (usize, &Entries<'_>)| matches!(*input, Entries::Number { values: Values::Singles(slot), origin: 0.0, .. } if slot == at);
    table.width == features && inputs.len() == features && inputs.iter().enumerate().all(in_place)
}

/// Visits the entries of a row in ascending order. A filled gap has one even if it is zero, so that
/// another mean can take its place.
#[inline(always)]
fn each_entry(table: &Table, inputs: &[Entries<'_>], row: usize, mut visit: impl FnMut(u32, f32)) {
    for input in inputs {
        match *input {
            Entries::Number { ref values, feature, origin, fill, marked } => {
                let value = match *values {
                    Values::Singles(slot) => f64::from(table.grid[row * table.width + slot]),
                    Values::Doubles(values) => values[row],
                };
                let value = (value - origin) as f32;
                if value.is_nan() {
                    visit(feature, fill);
                    marked.then(|| visit(feature + 1, 1.0));
                } else if value != 0.0 {
                    visit(feature, value);
                }
            }
            Entries::Level { codes, ref features } => match features[codes[row] as usize] {
                NO_FEATURE => {}
                feature => visit(feature, 1.0),
            },
        }
    }
}

pub(super) fn dense(
    table: &Table,
    inputs: &[Entries<'_>],
    features: usize,
) -> Result<Matrix<'static>> {
    let mut values = vec![0.0; table.rows * features];
    values.par_chunks_mut(features).enumerate().with_min_len(PART / 4).for_each(|(row, out)| {
        each_entry(table, inputs, row, |feature, value| out[feature as usize] = value);
    });
    Matrix::new(table.rows, features, Layout::Dense(values.into()))
}

pub(super) fn sparse(
    table: &Table,
    inputs: &[Entries<'_>],
    features: usize,
) -> Result<Matrix<'static>> {
    let mut offsets = vec![0u64; table.rows + 1];
    offsets[1..].par_iter_mut().enumerate().with_min_len(PART).for_each(|(row, count)| {
        each_entry(table, inputs, row, |_, _| *count += 1);
    });
    (1..offsets.len()).for_each(|row| offsets[row] += offsets[row - 1]);

    let total = offsets[table.rows] as usize;
    let (mut indices, mut values) = (vec![0; total], vec![0.0; total]);
    let mut rest = (&mut indices[..], &mut values[..]);
    let parts = Vec::from_iter((0..table.rows).step_by(PART).filter_map(|first| {
        let rows = first..table.rows.min(first + PART);
        let len = (offsets[rows.end] - offsets[first]) as usize;
        Some((rows, rest.0.split_off_mut(..len)?, rest.1.split_off_mut(..len)?))
    }));
    parts.into_par_iter().for_each(|(rows, indices, values)| {
        let mut at = 0;
        for row in rows {
            each_entry(table, inputs, row, |feature, value| {
                (indices[at], values[at]) = (feature, value);
                at += 1;
            });
        }
    });
    Matrix::sparse(offsets, indices, values, features)
}
