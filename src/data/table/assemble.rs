//! Builds the matrix from columns that are ready. A factor costs one entry for each row, however
//! many levels it has.

use std::ops::Range;

use rayon::prelude::*;

use super::cells::Table;
use crate::data::Layout;
use crate::data::matrix::suits_dense;
use crate::data::peers::Peers;
use crate::{Matrix, Result};

/// About the cells that are written column by column, while their rows stay in the fastest cache.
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
        fill: f64,
        marked: bool,
    },
    /// The code of each row, and the feature of each code.
    Level { codes: &'a [u32], features: Vec<u32> },
}

pub(super) enum Values<'a> {
    /// A position in each row of the grid.
    Singles(usize),
    Doubles(&'a [f64]),
    /// The rows that are not zero, with their numbers. Such a column has no origin.
    Sparse(&'a [(usize, f64)]),
}

/// Counts of a grid's cells.
pub(super) struct GridCounts {
    pub nonzeros: usize,
    pub has_gaps: bool,
}

pub(super) fn count_cells(grid: &[f32]) -> GridCounts {
    let count = |part: &[f32]| {
        part.iter().fold((0u32, 0u32), |(nonzeros, gaps), &value| {
            (nonzeros + u32::from(value != 0.0), gaps + u32::from(value.is_nan()))
        })
    };
    let parts = grid.par_chunks(1 << 16).map(count).map(|(n, gaps)| (n as usize, gaps > 0));
    let (nonzeros, has_gaps) = parts.reduce(|| (0, false), |a, b| (a.0 + b.0, a.1 | b.1));
    GridCounts { nonzeros, has_gaps }
}

/// Whether the rows of all processes are best kept dense.
pub(super) fn is_dense(
    table: &Table,
    inputs: &[Entries<'_>],
    counts: &GridCounts,
    features: usize,
    peers: &impl Peers,
) -> Result<bool> {
    let outside_grid = |input: &Entries<'_>| match input {
        Entries::Number { values: Values::Singles(_), .. } => 0,
        Entries::Number { values: Values::Sparse(entries), .. } => entries.len(),
        _ => table.rows,
    };
    let nonzeros = peers.total(counts.nonzeros + inputs.iter().map(outside_grid).sum::<usize>())?;
    Ok(suits_dense(nonzeros, peers.total(table.rows)?, features))
}

/// Whether the grid, if it has no gaps, is the matrix.
pub(super) fn is_grid(table: &Table, inputs: &[Entries<'_>], features: usize) -> bool {
    let in_place = |(at, input): (usize, &Entries<'_>)| matches!(*input, Entries::Number { values: Values::Singles(slot), origin: 0.0, .. } if slot == at);
    table.width == features && inputs.len() == features && inputs.iter().enumerate().all(in_place)
}

/// Visits the entries of some rows, column by column: the position of the row among them, the feature
/// and the value. A filled gap has an entry even if it is zero, so that another mean can replace it,
/// and so has every cell of a column with an origin.
#[inline(always)]
fn each_entry(
    table: &Table,
    inputs: &[Entries<'_>],
    rows: Range<usize>,
    mut visit: impl FnMut(usize, u32, f32),
) {
    for input in inputs {
        match *input {
            Entries::Number { ref values, feature, origin, fill, marked } => {
                let mut number = |at: usize, value: f64| {
                    let value = (value - origin) as f32;
                    if value.is_nan() {
                        visit(at, feature, fill as f32);
                        marked.then(|| visit(at, feature + 1, 1.0));
                    } else if value != 0.0 || origin != 0.0 {
                        visit(at, feature, value);
                    }
                };
                let each_row = rows.clone().enumerate();
                match *values {
                    Values::Singles(slot) => each_row.for_each(|(at, row)| {
                        number(at, table.grid[row * table.width + slot].into())
                    }),
                    Values::Doubles(values) => {
                        each_row.for_each(|(at, row)| number(at, values[row]))
                    }
                    Values::Sparse(entries) => {
                        let [first, end] = [rows.start, rows.end]
                            .map(|row| entries.partition_point(|entry| entry.0 < row));
                        entries[first..end]
                            .iter()
                            .for_each(|&(row, value)| number(row - rows.start, value));
                    }
                }
            }
            Entries::Level { codes, ref features } => {
                let features = codes[rows.clone()].iter().map(|&code| features[code as usize]);
                let features = features.enumerate().filter(|&(_, feature)| feature != NO_FEATURE);
                features.for_each(|(at, feature)| visit(at, feature, 1.0));
            }
        }
    }
}

/// Each part has to look for its place in every sparse column, so with those there are few parts.
fn rows_per_part(table: &Table, inputs: &[Entries<'_>]) -> usize {
    let has_sparse = inputs
        .iter()
        .any(|input| matches!(input, Entries::Number { values: Values::Sparse(_), .. }));
    (PART / inputs.len().max(1)).max(16).max(if has_sparse { table.rows / 16 } else { 0 })
}

pub(super) fn dense(
    table: &Table,
    inputs: &[Entries<'_>],
    features: usize,
) -> Result<Matrix<'static>> {
    let (mut values, step) = (vec![0.0; table.rows * features], rows_per_part(table, inputs));
    values.par_chunks_mut(step * features).enumerate().for_each(|(part, out)| {
        let rows = part * step..part * step + out.len() / features;
        each_entry(table, inputs, rows, |at, feature, value| {
            out[at * features + feature as usize] = value
        });
    });
    Matrix::new(table.rows, features, Layout::Dense(values.into()))
}

pub(super) fn sparse(
    table: &Table,
    inputs: &[Entries<'_>],
    features: usize,
) -> Result<Matrix<'static>> {
    let (mut offsets, step) = (vec![0u64; table.rows + 1], rows_per_part(table, inputs));
    offsets[1..].par_chunks_mut(step).enumerate().for_each(|(part, counts)| {
        each_entry(table, inputs, part * step..part * step + counts.len(), |at, _, _| {
            counts[at] += 1
        });
    });
    let total = offsets.iter_mut().fold(0, |total, count| {
        *count += total;
        *count
    });

    let (mut indices, mut values) = (vec![0; total as usize], vec![0.0; total as usize]);
    let mut rest = (&mut indices[..], &mut values[..]);
    let parts = Vec::from_iter((0..table.rows).step_by(step).filter_map(|first| {
        let rows = first..table.rows.min(first + step);
        let len = (offsets[rows.end] - offsets[first]) as usize;
        Some((rows, rest.0.split_off_mut(..len)?, rest.1.split_off_mut(..len)?))
    }));
    parts.into_par_iter().for_each(|(rows, indices, values)| {
        let starts =
            offsets[rows.clone()].iter().map(|start| (start - offsets[rows.start]) as usize);
        let mut next = Vec::from_iter(starts);
        each_entry(table, inputs, rows, |at, feature, value| {
            (indices[next[at]], values[next[at]]) = (feature, value);
            next[at] += 1;
        });
    });
    Matrix::sparse(offsets, indices, values, features)
}

/// Gives the matrix of these inputs their values in double precision.
pub(super) fn with_doubles(matrix: Matrix<'static>, inputs: &[Entries<'_>]) -> Matrix<'static> {
    let mut sources = vec![None; matrix.columns()];
    for input in inputs {
        if let Entries::Number { ref values, feature, origin, fill, .. } = *input {
            sources[feature as usize] = Some((values, origin, fill));
        }
    }
    matrix.with_doubles_from(|row, feature| {
        let (values, origin, fill) = sources[feature]?;
        let value = match *values {
            Values::Singles(_) => return None,
            Values::Doubles(values) => values[row],
            Values::Sparse(entries) => {
                entries[entries.binary_search_by_key(&row, |entry| entry.0).ok()?].1
            }
        };
        Some(if value.is_nan() { fill } else { value - origin })
    })
}
