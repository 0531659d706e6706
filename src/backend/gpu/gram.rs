//! Sums of the rows' outer products, on all their columns or some.

use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, Mat};
use super::operations::{Factor, Form};
use super::session::Session;
use super::shader::{Kernel, LONGEST_OUTER};
use super::store::Chunk;
use crate::Result;

/// A Gram matrix of sparse rows is summed entry by entry from this order on. Below it, a tile holds it all.
const SPARSE_ORDER: usize = 33;
/// A workgroup of `sparse_outer.wgsl` would loop too long over a longer row.
const LONGEST_ROW: usize = 1 << 19;

/// Some ascending columns, and then the constant.
pub(super) struct Chosen {
    list: Mat,
    /// For sparse rows; see `places.wgsl`.
    places: Option<Buffer>,
}

impl Chosen {
    /// It serves until the next is made.
    pub fn new(session: &Session<'_>, list: Mat, features: usize) -> Result<Self> {
        let places = session
            .store
            .columns
            .is_some()
            .then(|| session.zeros("places", features))
            .transpose()?;
        if let Some(places) = places.as_ref().filter(|_| list.columns > 1) {
            session.push(
                Dispatch::new(Kernel::Places, &Mat::new(places, 0, 1, list.columns - 1)).a(&list),
            );
        }
        Ok(Self { list, places })
    }
}

/// Whether a Gram matrix of this order is summed over the stored entries of a chunk's rows alone.
pub(super) fn stays_sparse(chunk: &Chunk, features: usize, order: usize) -> bool {
    chunk.structure.is_some()
        && 4 * chunk.mean_row() <= features
        && order >= SPARSE_ORDER
        && chunk.longest_row.min(order - 1) <= LONGEST_OUTER
        && chunk.longest_row <= LONGEST_ROW
}

impl Session<'_> {
    /// Adds the lower triangle of Zᵀ diag(u) Z to `sums`, for each column u of `factors`. The matrices are side by
    /// side, each padded to vectors of four. Sparse rows need `chosen` columns.
    pub fn add_gram(
        &self,
        batch: &Batch<'_>,
        chosen: Option<&Chosen>,
        factors: &Mat,
        sums: &Mat,
    ) -> Result<()> {
        let (order, sums) = (sums.rows, sums.adding());
        let left = match chosen {
            None => Factor::Columns(batch),
            Some(Chosen { list, places: None }) => Factor::Chosen(batch, list),
            Some(Chosen { list, places: Some(places) })
                if stays_sparse(batch.chunk, batch.params.features as usize, order) =>
            {
                return (0..factors.columns).try_for_each(|at| {
                    let own = sums.after(at * order.next_multiple_of(4)).left(order);
                    self.sparse_gram(batch, (list, places), &factors.after(at).left(1), &own)
                });
            }
            Some(Chosen { places, .. }) => {
                Factor::Matrix(self.expand(batch, places.as_ref(), order)?.transposed())
            }
        };
        self.multiply(&left, factors, &sums, Form::Gram)
    }
}
