//! Makes a matrix of numbers that came from no table. Its width, its origins and whether it is
//! dense depend on the rows of all processes.

use rayon::prelude::*;

use crate::core::ensure;
use crate::data::Layout;
use crate::data::matrix::suits_dense;
use crate::data::origins::{Origins, Span};
use crate::data::peers::Peers;
use crate::data::read::request::Like;
use crate::data::read::rows::{Exact, Sparse};
use crate::{Matrix, Result};

/// What the rows are settled with.
pub struct Setting<'a, P> {
    pub rows: usize,
    /// In ascending order of their index.
    pub exact: Vec<(usize, Exact)>,
    pub like: Option<Like<'a>>,
    /// Whether the matrix keeps the values of `exact` as they are too.
    pub doubles: bool,
    pub peers: &'a P,
}

/// A matrix of LIBSVM's rows.
pub struct Indexed {
    pub matrix: Matrix<'static>,
    pub base: u32,
    /// Whether entries beyond the model's features were ignored.
    pub truncated: bool,
}

impl<P: Peers> Setting<'_, P> {
    /// Checks a width that the file itself fixes.
    fn check_width(&self, columns: usize) -> Result<()> {
        let widths = self.peers.gather(columns)?;
        ensure!(widths.iter().all(|&width| width == columns), "the files differ in their columns");
        let features = self.like.map_or(columns, |like| like.features);
        ensure!(
            columns == features,
            "the data have {columns} features, but the model has {features}"
        );
        Ok(())
    }

    fn is_dense(&self, nonzeros: usize, columns: usize) -> Result<bool> {
        Ok(suits_dense(self.peers.total(nonzeros)?, self.peers.total(self.rows)?, columns))
    }

    /// The model's origins, or else those that the rows call for. They are taken off in `exact`,
    /// where other columns stay only if doubles are wanted.
    fn take_off_origins(&mut self, base: usize) -> Result<Origins> {
        let spans =
            self.exact.iter().map(|(index, values)| (*index, Span::of(values.iter().copied())));
        let parts = self.peers.gather((self.rows > 0).then(|| Vec::from_iter(spans)))?;
        let parts = Vec::from_iter(parts.into_iter().flatten());
        let origin = |index: usize| {
            if let Some(like) = self.like {
                return Some(like.schema.origins.of(index - base));
            }
            let spans = parts
                .iter()
                .map(|part| part[part.binary_search_by_key(&index, |column| column.0).ok()?].1);
            spans.reduce(|a, b| Some(a?.join(b?)))??.origin()
        };
        let indices = parts.first().into_iter().flatten().map(|column| column.0);
        let origins = indices.filter_map(|index| Some((index.checked_sub(base)?, origin(index)?)));
        let origins = Origins(origins.filter(|&(_, origin)| origin != 0.0).collect());
        self.exact.retain_mut(|(index, values)| {
            let Some(feature) = index.checked_sub(base) else { return false };
            *index = feature;
            let origin = origins.of(feature);
            values.iter_mut().for_each(|value| *value -= origin);
            origin != 0.0 || self.doubles
        });
        Ok(origins)
    }

    pub fn settled(mut self, matrix: Matrix<'static>) -> Result<Matrix<'static>> {
        // Another process may have a dense array to settle, and waits for these calls.
        self.check_width(matrix.columns())?;
        self.take_off_origins(0)?;
        self.is_dense(matrix.values().len(), matrix.columns()).map(|_| matrix)
    }

    pub fn dense(mut self, mut values: Vec<f32>, columns: usize) -> Result<Matrix<'static>> {
        self.check_width(columns)?;
        let origins = self.take_off_origins(0)?;
        for (column, exact) in &self.exact {
            let cells = values.iter_mut().skip(*column).step_by(columns);
            cells.zip(exact).for_each(|(cell, &value)| *cell = value as f32);
        }
        let count = |part: &[f32]| part.iter().filter(|&&value| value != 0.0).count();
        let matrix = match self.is_dense(values.par_chunks(1 << 16).map(count).sum(), columns)? {
            true => Matrix::new(self.rows, columns, Layout::Dense(values.into())),
            false => Matrix::compressed(&values, columns),
        };
        Ok(self.finish(matrix?, origins, &[]))
    }

    /// `rounded` has the row, the column and the double of some entries, in ascending order.
    fn finish(
        &self,
        matrix: Matrix<'static>,
        origins: Origins,
        mut rounded: &[(u32, u32, f64)],
    ) -> Matrix<'static> {
        let exact = |row: usize, column: usize| {
            if let Ok(at) = self.exact.binary_search_by_key(&column, |one| one.0) {
                return Some(self.exact[at].1[row]);
            }
            let place = (row as u32, column as u32);
            rounded = &rounded[rounded.iter().take_while(|one| (one.0, one.1) < place).count()..];
            rounded.first().filter(|one| (one.0, one.1) == place).map(|one| one.2)
        };
        if self.doubles { matrix.with_doubles_from(exact) } else { matrix }.with_origins(origins)
    }

    /// `base` is that of the indices, if it is known.
    pub fn sparse(mut self, mut sparse: Sparse, base: Option<u32>) -> Result<Indexed> {
        let parts = self.peers.gather((base, sparse.has_zero, sparse.span))?;
        let known = parts.iter().filter_map(|part| part.0).min();
        let base = if parts.iter().any(|part| part.1) { 0 } else { known.unwrap_or(1) };
        let own = parts.iter().map(|part| part.2.saturating_sub(base) as usize).fold(1, usize::max);
        let columns = self.like.map_or(own, |like| like.features);
        let dense = self.is_dense(sparse.values.len(), columns)?;

        sparse.indices.par_iter_mut().with_min_len(1 << 16).for_each(|index| *index -= base);
        let mut rounded = std::mem::take(&mut sparse.rounded);
        rounded.iter_mut().for_each(|(_, index, _)| *index -= base);
        rounded.sort_unstable_by_key(|&(row, index, _)| (row, index));
        if own > columns {
            sparse.shorten(|_, row| Some(row.partition_point(|&index| (index as usize) < columns)));
        }
        let origins = self.take_off_origins(base as usize)?;
        if !origins.is_empty() {
            let moved = self.exact.iter().filter(|column| origins.of(column.0) != 0.0);
            sparse = replace_columns(&sparse, &Vec::from_iter(moved));
        }
        let Sparse { ends: mut offsets, indices, values, .. } = sparse;
        offsets.insert(0, 0);
        let matrix = match dense {
            true => expand(&offsets, &indices, &values, columns),
            false => Matrix::sparse(offsets, indices, values, columns),
        };
        let matrix = self.finish(matrix?, origins, &rounded);
        Ok(Indexed { matrix, base, truncated: own > columns })
    }
}

/// Gives every row an entry from each of `columns`, in place of any that it has.
fn replace_columns(sparse: &Sparse, columns: &[&(usize, Exact)]) -> Sparse {
    let (mut all, mut start, mut entries) = (Sparse::default(), 0, Vec::new());
    for (row, &end) in sparse.ends.iter().enumerate() {
        let own = std::mem::replace(&mut start, end as usize)..end as usize;
        entries.extend(columns.iter().map(|(column, exact)| (*column as u32, exact[row] as f32)));
        entries.extend(own.map(|at| (sparse.indices[at], sparse.values[at])));
        entries.sort_by_key(|entry| entry.0);
        entries.dedup_by_key(|entry| entry.0);
        for (index, value) in entries.drain(..) {
            all.indices.push(index);
            all.values.push(value);
        }
        all.ends.push(all.values.len() as u64);
    }
    all
}

fn expand(
    offsets: &[u64],
    indices: &[u32],
    values: &[f32],
    columns: usize,
) -> Result<Matrix<'static>> {
    let mut dense = vec![0.0; (offsets.len() - 1) * columns];
    dense.par_chunks_mut(columns).zip(offsets.par_windows(2)).with_min_len(1024).for_each(
        |(row, ends)| {
            (ends[0] as usize..ends[1] as usize)
                .for_each(|at| row[indices[at] as usize] = values[at]);
        },
    );
    Matrix::new(offsets.len() - 1, columns, Layout::Dense(dense.into()))
}
