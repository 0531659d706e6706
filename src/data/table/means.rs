//! The weighted means of columns of numbers. A row of weight 0 counts for nothing.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::cells::{Cells, Table};
use crate::data::origins::Span;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Sums {
    /// Of the cells that have a value: their weight, and their weighted sum.
    weight: f64,
    sum: f64,
    pub gaps: usize,
    /// Only for cells in full precision.
    pub span: Option<Span>,
    /// Whether any cells are already rounded, so that an origin could not help.
    pub rounded: bool,
}

impl Sums {
    #[inline(always)]
    pub fn add(&mut self, value: f64, weight: f64) {
        if value.is_nan() {
            self.gaps += usize::from(weight > 0.0);
        } else {
            self.weight += weight;
            self.sum += weight * value;
        }
    }

    pub fn join(self, other: Self) -> Self {
        Self {
            weight: self.weight + other.weight,
            sum: self.sum + other.sum,
            gaps: self.gaps + other.gaps,
            span: self.span.into_iter().chain(other.span).reduce(Span::join),
            rounded: self.rounded || other.rounded,
        }
    }

    pub fn mean(&self) -> Option<f64> {
        (self.weight > 0.0).then(|| self.sum / self.weight)
    }
}

/// The sums of each column, whose numbers must be finite or gaps. They do not depend on the number
/// of threads.
pub(super) fn of_columns(table: &Table, weights: Option<&[f64]>) -> Vec<Sums> {
    let weight = |row: usize| weights.map_or(1.0, |weights| weights[row]);
    let (singles, total) =
        (of_grid(table, weights), weights.map_or(table.rows as f64, |all| all.iter().sum()));
    let column = |cells: &Cells| match cells {
        Cells::Singles(slot) => Sums { rounded: table.rows > 0, ..singles[*slot] },
        Cells::Doubles(values) | Cells::Days(values) => {
            let rows = || values.iter().enumerate().map(|(row, &value)| (value, weight(row)));
            let span = Span::of(rows().filter(|row| row.1 > 0.0).map(|row| row.0));
            let mut sums = Sums { span, ..Sums::default() };
            rows().for_each(|(value, weight)| sums.add(value, weight));
            sums
        }
        // These are mostly zeros, and so need no origin.
        Cells::Sparse(entries) => {
            let zeros = total - entries.iter().map(|entry| weight(entry.0)).sum::<f64>();
            let mut sums = Sums { weight: zeros, ..Sums::default() };
            entries.iter().for_each(|&(row, value)| sums.add(value, weight(row)));
            sums
        }
        Cells::Absent | Cells::Words(_) => Sums::default(),
    };
    table.columns.par_iter().map(column).collect()
}

fn of_grid(table: &Table, weights: Option<&[f64]>) -> Vec<Sums> {
    let width = table.width.max(1);
    let part_rows = ((1 << 16) / width).max(256);
    // Without weights, several narrow rows are added at a time, so that they fill whole vectors.
    let span = if weights.is_none() && width < 64 { 16 * width } else { width };
    let part = |(part, cells): (usize, &[f32])| {
        let weights = (part * part_rows..).map(|row| weights.map_or(1.0, |weights| weights[row]));
        let mut lanes = vec![0.0; span];
        for (rows, weight) in cells.chunks(span).zip(weights.clone()) {
            lanes.iter_mut().zip(rows).for_each(|(sum, &value)| *sum += weight * f64::from(value));
        }
        let sums = Vec::from_iter((0..width).map(|slot| lanes[slot..].iter().step_by(width).sum()));
        let rows = || cells.chunks_exact(width).zip(weights.clone());
        let total =
            if span > width { (cells.len() / width) as f64 } else { rows().map(|row| row.1).sum() };
        // Only a column with a gap, whose sum is NaN, is gone through again.
        let column = |(slot, sum): (usize, f64)| {
            let mut sums = Sums::default();
            match sum.is_nan() {
                true => rows().for_each(|(row, weight)| sums.add(row[slot].into(), weight)),
                false => (sums.weight, sums.sum) = (total, sum),
            }
            sums
        };
        Vec::from_iter(sums.into_iter().enumerate().map(column))
    };
    let parts: Vec<_> = table.grid.par_chunks(part_rows * width).enumerate().map(part).collect();
    let join = |a: Vec<Sums>, b: Vec<Sums>| a.into_iter().zip(b).map(|(a, b)| a.join(b)).collect();
    parts.into_iter().fold(vec![Sums::default(); width], join)
}
