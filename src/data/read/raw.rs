//! Rows as they are read, before their width, classes and layout are settled.
//!
//! Those depend on all the rows, so a reader first gives an [`Outline`]. The processes of a job
//! merge theirs, and each finishes its own rows to the common one.

use std::collections::HashMap;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::text::decode;
use super::{Like, Listener};
use crate::core::ensure;
use crate::data::labels::{Spellings, as_number};
use crate::data::{Buffer, Layout, Schema};
use crate::{Dataset, Labels, Matrix, Result};

/// Rows of text. Dense rows have no `indices` and no `ends`.
#[derive(Default)]
pub(crate) struct Block {
    pub rows: usize,
    pub values: Vec<f32>,
    pub indices: Vec<u32>,
    ends: Vec<u64>,
    /// Whether any index is 0, and one more than the highest.
    has_zero: bool,
    span: u32,
    labels: Vec<u32>,
    spellings: Spellings,
    /// The ids of labels by their bytes: a short list for the usual few, and a map for the rest.
    first_labels: Vec<(Vec<u8>, u32)>,
    more_labels: HashMap<Vec<u8>, u32>,
    pub weights: Vec<f32>,
    /// Rows left out for a missing value.
    pub dropped: usize,
}

impl Block {
    /// `check` is called for a label's first appearance only.
    #[inline(always)]
    pub(super) fn push_label(
        &mut self,
        label: &[u8],
        check: impl FnOnce() -> Result<(), String>,
    ) -> Result<(), String> {
        let same = |known: &[u8]| {
            known.len() == label.len() && known.iter().zip(label).all(|(a, b)| a == b)
        };
        let known = self.first_labels.iter().find(|(known, _)| same(known)).map(|(_, id)| id);
        let id = match known.or_else(|| self.more_labels.get(label)) {
            Some(&id) => id,
            None => {
                check()?;
                let id = self.spellings.id(&decode(label)).map_err(|error| error.to_string())?;
                match self.first_labels.len() {
                    ..8 => self.first_labels.push((label.into(), id)),
                    _ => _ = self.more_labels.insert(label.into(), id),
                }
                id
            }
        };
        self.labels.push(id);
        Ok(())
    }

    /// Ends a row whose ascending entries start at `first`, and removes its explicit zeros.
    #[inline(always)]
    pub(super) fn end_sparse_row(&mut self, first: usize) {
        if let (Some(&lowest), Some(&highest)) = (self.indices.get(first), self.indices.last()) {
            self.has_zero |= lowest == 0;
            self.span = self.span.max(highest + 1);
        }
        if self.values[first..].contains(&0.0) {
            let mut kept = first;
            for at in first..self.values.len() {
                (self.indices[kept], self.values[kept]) = (self.indices[at], self.values[at]);
                kept += usize::from(self.values[at] != 0.0);
            }
            self.indices.truncate(kept);
            self.values.truncate(kept);
        }
        self.ends.push(self.values.len() as u64);
        self.rows += 1;
    }

    pub(super) fn append(&mut self, other: Self) -> Result<()> {
        let fits = self
            .values
            .try_reserve(other.values.len())
            .and(self.indices.try_reserve(other.indices.len()));
        ensure!(fits.is_ok(), "the data do not fit in memory, after {} rows", self.rows);
        let ids = other
            .spellings
            .list
            .iter()
            .map(|label| self.spellings.id(label))
            .collect::<Result<Vec<_>>>()?;
        self.labels.extend(other.labels.iter().map(|&id| ids[id as usize]));
        self.ends.extend(other.ends.iter().map(|end| end + self.values.len() as u64));
        self.values.extend(other.values);
        self.indices.extend(other.indices);
        self.weights.extend(other.weights);
        self.has_zero |= other.has_zero;
        self.span = self.span.max(other.span);
        self.rows += other.rows;
        self.dropped += other.dropped;
        Ok(())
    }
}

/// What the text of a file holds.
#[derive(Clone)]
pub(super) struct Contents {
    /// `None` for LIBSVM text.
    pub columns: Option<usize>,
    pub labelled: bool,
    pub weighted: bool,
    pub schema: Schema,
}

pub(crate) struct Raw {
    pub(super) features: Features,
    pub(super) rows: usize,
    /// Positions in the list of spellings.
    pub(super) labels: Option<(Vec<u32>, Vec<String>)>,
    pub(super) weights: Option<Vec<f32>>,
    pub(super) schema: Schema,
}

pub(super) enum Features {
    /// Used as it is.
    Settled(Matrix<'static>),
    Dense {
        values: Vec<f32>,
        columns: usize,
    },
    /// With the indices as they were written.
    Sparse {
        ends: Vec<u64>,
        indices: Vec<u32>,
        values: Vec<f32>,
        has_zero: bool,
        span: u32,
    },
}

/// What must be agreed on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub rows: usize,
    nonzeros: usize,
    /// For LIBSVM text, one more than the highest index.
    columns: usize,
    spellings: Vec<String>,
    schema: Schema,
}

#[cfg(any(feature = "mpi", test))]
impl Outline {
    pub fn merge(mut self, other: Self) -> Result<Self> {
        match (&mut self.schema.index_base, other.schema.index_base) {
            (Some(ours), Some(theirs)) => *ours = theirs.min(*ours),
            _ => ensure!(
                self.columns == other.columns && self.schema == other.schema,
                "the files differ in their format or their columns"
            ),
        }
        self.spellings.extend(other.spellings);
        let (rows, nonzeros) = (self.rows + other.rows, self.nonzeros + other.nonzeros);
        Ok(Self { rows, nonzeros, columns: self.columns.max(other.columns), ..self })
    }
}

/// Rows that may have no labels.
pub(crate) struct Batch {
    pub features: Matrix<'static>,
    pub labels: Option<Labels>,
    pub weights: Option<Vec<f32>>,
    pub schema: Schema,
    /// Whether entries beyond the model's features were ignored.
    pub truncated: bool,
}

impl From<Dataset<'static>> for Raw {
    fn from(data: Dataset<'static>) -> Self {
        Self {
            rows: data.features().rows(),
            labels: Some((data.labels().indices().into(), data.labels().classes().into())),
            weights: data.weights().map(Vec::from),
            features: Features::Settled(data.features().clone()),
            schema: data.schema,
        }
    }
}

impl Raw {
    pub(super) fn of_text(block: Block, contents: &Contents) -> Self {
        let Block { rows, values, indices, ends, has_zero, span, .. } = block;
        Self {
            features: match contents.columns {
                Some(columns) => Features::Dense { values, columns },
                None => Features::Sparse { ends, indices, values, has_zero, span },
            },
            rows,
            labels: contents.labelled.then_some((block.labels, block.spellings.list)),
            weights: contents.weighted.then_some(block.weights),
            schema: contents.schema.clone(),
        }
    }

    pub fn outline(&self) -> Outline {
        let mut schema = self.schema.clone();
        let (columns, nonzeros) = match &self.features {
            Features::Settled(matrix) => (matrix.columns(), 0),
            Features::Dense { values, columns } => {
                let count = |part: &[f32]| part.iter().filter(|&&value| value != 0.0).count();
                (*columns, values.par_chunks(1 << 16).map(count).sum())
            }
            Features::Sparse { values, has_zero, span, .. } => {
                schema.index_base = Some(u32::from(!has_zero));
                (*span as usize, values.len())
            }
        };
        let spellings =
            self.labels.as_ref().map(|(_, spellings)| spellings.clone()).unwrap_or_default();
        Outline { rows: self.rows, nonzeros, columns, spellings, schema }
    }

    /// Gives the rows the width of `like`, or else that of the outline.
    pub fn settle(self, outline: &Outline, like: Option<Like<'_>>) -> Result<Batch> {
        let (rows, mut schema) = (self.rows, outline.schema.clone());
        let base = schema
            .index_base
            .map(|base| like.map_or(base, |like| like.schema.index_base.unwrap_or(1)));
        let own = outline.columns.saturating_sub(base.unwrap_or(0) as usize);
        let sparse_text = matches!(self.features, Features::Sparse { .. });
        let own = if sparse_text { own } else { outline.columns };
        let columns = like.map_or(own.max(usize::from(sparse_text)), |like| like.features);
        ensure!(
            sparse_text || own == columns,
            "the data have {own} features, but the model has {columns}"
        );
        schema.index_base = base;
        // A dense kernel passes about five entries in the time that a sparse one takes for one.
        let dense = outline.nonzeros.saturating_mul(5) >= outline.rows.saturating_mul(columns);
        let features = match self.features {
            Features::Settled(matrix) => matrix,
            Features::Dense { values, .. } if dense => {
                Matrix::new(rows, columns, Layout::Dense(values.into()))?
            }
            Features::Dense { values, .. } => compress(&values, columns)?,
            Features::Sparse { mut ends, mut indices, mut values, .. } => {
                ends.insert(0, 0);
                let base = base.unwrap_or(0);
                indices.par_iter_mut().with_min_len(1 << 16).for_each(|index| *index -= base);
                if own > columns {
                    truncate(&mut ends, &mut indices, &mut values, columns);
                }
                if dense {
                    expand(&ends, &indices, &values, columns)?
                } else {
                    Matrix::sparse(ends, indices, values, columns)?
                }
            }
        };
        let labels = self
            .labels
            .map(|(ids, spellings)| Labels::from_spellings(ids, &spellings, &outline.spellings));
        Ok(Batch {
            features,
            labels: labels.transpose()?,
            weights: self.weights,
            schema,
            truncated: own > columns,
        })
    }

    /// As [`Self::settle`], for rows that must have labels.
    pub fn finish(
        self,
        outline: &Outline,
        like: Option<Like<'_>>,
        listener: &dyn Listener,
    ) -> Result<Dataset<'static>> {
        ensure!(outline.rows > 0, "there are no rows of data");
        let whole = self.rows == outline.rows;
        let Batch { features, labels, weights, schema, truncated } = self.settle(outline, like)?;
        if truncated {
            listener.notice(ignored_features(features.columns()));
        }
        let no_labels = || {
            crate::Error::Invalid(
                "there are no labels; give them with --label COLUMN or --labels FILE".into(),
            )
        };
        let labels = labels.ok_or_else(no_labels)?;
        if whole {
            check_classes(&labels, listener)?;
        }
        let mut data = Dataset::new(features, labels)?;
        data.schema = schema;
        weights.into_iter().try_fold(data, Dataset::with_weights)
    }
}

pub(super) fn ignored_features(columns: usize) -> String {
    format!("features beyond the model's {columns} were ignored")
}

/// Looks for slips that would otherwise become classes of their own.
fn check_classes(labels: &Labels, listener: &dyn Listener) -> Result<()> {
    let classes = labels.classes();
    let words: Vec<usize> =
        (0..classes.len()).filter(|&class| as_number(&classes[class]).is_none()).collect();
    if let [word] = words[..]
        && classes.len() > 2
    {
        ensure!(
            labels.indices().iter().filter(|&&class| class as usize == word).count() > 1,
            "all labels are numbers but one, {:?}; remove that row if it is a total or a note",
            classes[word]
        );
    }
    let mut folded = HashMap::new();
    if let Some(pair) =
        classes.iter().find_map(|class| Some([folded.insert(class.to_lowercase(), class)?, class]))
    {
        listener.notice(format!(
            "the labels {:?} and {:?} differ only in case, and are two classes",
            pair[0], pair[1]
        ));
    }
    Ok(())
}

fn compress(dense: &[f32], columns: usize) -> Result<Matrix<'static>> {
    let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in dense.chunks_exact(columns) {
        for (column, &value) in row.iter().enumerate().filter(|(_, value)| **value != 0.0) {
            indices.push(column as u32);
            values.push(value);
        }
        offsets.push(values.len() as u64);
    }
    Matrix::sparse(offsets, indices, values, columns)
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
    Matrix::new(offsets.len() - 1, columns, Layout::Dense(Buffer::from(dense)))
}

/// Removes the entries from column `columns` on.
fn truncate(offsets: &mut [u64], indices: &mut Vec<u32>, values: &mut Vec<f32>, columns: usize) {
    let (mut kept, mut start) = (0, 0);
    for end in &mut offsets[1..] {
        let len =
            indices[start..*end as usize].partition_point(|&index| (index as usize) < columns);
        indices.copy_within(start..start + len, kept);
        values.copy_within(start..start + len, kept);
        (start, kept) = (*end as usize, kept + len);
        *end = kept as u64;
    }
    indices.truncate(kept);
    values.truncate(kept);
}
