//! The inputs of a layer for a batch of rows, and their two products with the layer.

use super::dispatch::{Batch, Mat};
use super::gram::stays_sparse;
use super::operations::{BATCH_ROWS, Factor, Finish, Form};
use super::packing::TILED_UNITS;
use super::session::Session;
use super::store::Chunk;
use crate::predictor::Shape;
use crate::{Result, Sample};

pub(super) enum Input<'a> {
    Dense(&'a Batch<'a>),
    Sparse(&'a Batch<'a>),
    /// A plain matrix whose last column is the constant input.
    Expanded(Mat),
}

/// Whether sparse rows are filled in for the tiled product.
fn expands(shape: &Shape, chunk: &Chunk) -> bool {
    shape.units() >= TILED_UNITS && 32 * chunk.mean_row() >= shape.features
}

impl<'a> Input<'a> {
    /// Cuts a sample into batches that fit the scratch memory and take a bounded time.
    pub fn batches(
        session: &Session<'a>,
        shape: &Shape,
        sample: &Sample,
    ) -> Result<Vec<Batch<'a>>> {
        session
            .batches(sample, shape.features, |chunk| Self::most_rows(session, shape, chunk, 0, 0))
    }

    /// The most rows of a chunk in a batch of so many Gram matrices of some order.
    pub fn most_rows_of_gram(
        session: &Session<'_>,
        shape: &Shape,
        chunk: &Chunk,
        order: usize,
        count: usize,
    ) -> usize {
        let (expanded, work) = match chunk.structure {
            _ if stays_sparse(chunk, shape.features, order) => {
                (0, 256 * chunk.mean_row() * chunk.mean_row().min(order))
            }
            Some(_) => (order, count * order * order),
            None => (0, count * order * order),
        };
        Self::most_rows(session, shape, chunk, expanded.max(count), work)
    }

    /// The most rows of a chunk in one batch. `width` is that of any scratch matrix the caller adds, and
    /// `work` its multiplications for each row.
    pub fn most_rows(
        session: &Session<'_>,
        shape: &Shape,
        chunk: &Chunk,
        width: usize,
        work: usize,
    ) -> usize {
        let (expanded, first_layer) = match chunk.structure {
            Some(_) if expands(shape, chunk) => (shape.stride(), shape.first_layer()),
            Some(_) => (0, 256 * chunk.mean_row() * shape.units()),
            None => (0, shape.stride() * shape.units().max(16)),
        };
        let widest =
            shape.layers.iter().map(|layer| layer.units + 1).fold(width.max(expanded), usize::max);
        let work = 1 + work + first_layer + shape.dimension() - shape.first_layer();
        BATCH_ROWS.min(session.store.scratch / widest).min((1 << 32) / work)
    }

    /// The rows of a batch, in the form that suits the first layer.
    pub fn new(session: &Session<'_>, shape: &Shape, batch: &'a Batch<'a>) -> Result<Self> {
        Ok(match batch.chunk.structure {
            None => Self::Dense(batch),
            Some(_) if expands(shape, batch.chunk) => {
                Self::Expanded(session.expand(batch, None, shape.stride())?)
            }
            Some(_) => Self::Sparse(batch),
        })
    }

    pub fn of(matrix: &Mat) -> Self {
        Self::Expanded(matrix.clone())
    }

    pub fn rows(&self) -> usize {
        match self {
            Self::Dense(batch) | Self::Sparse(batch) => batch.len,
            Self::Expanded(matrix) => matrix.rows,
        }
    }

    /// out = Z Wᵀ.
    pub fn apply(&self, session: &Session<'_>, layer: &Mat, out: &Mat, form: Form) -> Result<()> {
        self.apply_and(session, layer, out, (form, None))
    }

    /// The same, with any finish.
    pub fn apply_and(
        &self,
        session: &Session<'_>,
        layer: &Mat,
        out: &Mat,
        (form, finish): (Form, Option<Finish<'_>>),
    ) -> Result<()> {
        let (weights, out) = (layer.transposed(), out.left(layer.rows));
        let rows = match self {
            Self::Dense(batch) => Factor::Rows(batch),
            Self::Expanded(rows) => Factor::Matrix(rows.clone()),
            Self::Sparse(batch) => {
                session.sparse_forward(batch, &weights, &out, form)?;
                finish.into_iter().for_each(|finish| session.finish(&out, finish));
                return Ok(());
            }
        };
        session.multiply_and(&rows, &weights, &out, (form, finish))
    }

    /// W += δᵀ Z.
    pub fn add(&self, session: &Session<'_>, delta: &Mat, layer: &Mat, form: Form) -> Result<()> {
        let (delta, out) = (delta.left(layer.rows), layer.transposed().adding());
        let columns = match self {
            Self::Dense(batch) => Factor::Columns(batch),
            Self::Expanded(rows) => Factor::Matrix(rows.transposed()),
            Self::Sparse(batch) => return session.sparse_backward(batch, &delta, &out, form),
        };
        session.multiply(&columns, &delta, &out, form)
    }
}
