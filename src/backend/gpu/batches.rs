//! Cuts samples into batches, and keeps the lists of their rows on the card.

use std::ops::Range;

use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, Mat};
use super::session::Session;
use super::shader::{Kernel, Params};
use super::store::Chunk;
use crate::{Result, Sample, Storage};

/// A fit goes back and forth between its own rows, those of its Hessian and those of its certificate.
const KEPT_LISTS: usize = 3;

impl<'a> Session<'a> {
    /// Splits a sample into batches of at most `limit(chunk)` rows.
    pub fn batches(
        &self,
        sample: &Sample,
        features: usize,
        limit: impl Fn(&Chunk) -> usize,
    ) -> Result<Vec<Batch<'a>>> {
        let (lists, mut batches) = (self.lists_of(sample)?, Vec::new());
        for (chunk, list) in self.store.chunks.iter().zip(lists) {
            batches.extend(self.cut(
                chunk,
                positions_in(chunk, sample),
                (list, 0),
                features,
                limit(chunk),
            ));
        }
        Ok(batches)
    }

    /// For each chunk, any list of the sample's rows in it. They are uploaded unless they were of late.
    fn lists_of(&self, sample: &Sample) -> Result<Vec<Option<Buffer>>> {
        let (chunks, mut kept) = (&self.store.chunks, self.lists.borrow_mut());
        let Some(rows) = sample.indices() else { return Ok(vec![None; chunks.len()]) };
        let lists = match kept.iter().position(|(listed, _)| listed.is_clone_of(sample)) {
            Some(at) => kept.remove(at).1,
            None => {
                let list = |chunk| {
                    self.lease_with(
                        bytemuck::cast_slice(&rows[positions_in(chunk, sample)]).to_vec().into(),
                    )
                };
                chunks.iter().map(list).collect::<Result<_>>()?
            }
        };
        let buffers = lists.iter().map(|list| Some(Buffer::clone(list))).collect();
        kept.truncate(KEPT_LISTS - 1);
        kept.insert(0, (sample.clone(), lists));
        Ok(buffers)
    }

    /// The rows of several samples as one list.
    fn list_of_all(&self, samples: &[&Sample]) -> Result<Buffer> {
        let mut rows = Vec::with_capacity(samples.iter().map(|sample| sample.len()).sum());
        samples
            .iter()
            .for_each(|sample| rows.extend(sample.iter().map(|row| f32::from_bits(row as u32))));
        Ok(self.lease_with(rows.into())?.clone())
    }

    /// As [`Self::batches`], for several samples in one evaluation.
    pub fn batches_of_each(
        &self,
        samples: &[&Sample],
        features: usize,
        limit: impl Fn(&Chunk) -> usize,
    ) -> Result<Vec<Vec<Batch<'a>>>> {
        let (list, mut first) = (self.list_of_all(samples)?, 0);
        let of_sample = |sample: &&Sample| {
            let mut batches = Vec::new();
            for chunk in &self.store.chunks {
                let positions = positions_in(chunk, sample);
                let listed = (Some(list.clone()), first + positions.start);
                batches.extend(self.cut(chunk, positions, listed, features, limit(chunk)));
            }
            first += sample.len();
            batches
        };
        Ok(samples.iter().map(of_sample).collect())
    }

    /// A chunk in scratch memory with the dense rows of several samples, one after another. `None` if they are
    /// in one chunk already, or too many. A kernel can bind only one chunk, so this saves many dispatches.
    pub fn gathered(&self, samples: &[&Sample], features: usize) -> Result<Option<Chunk>> {
        let (store, count): (_, usize) =
            (self.store, samples.iter().map(|sample| sample.len()).sum());
        let (vectors, per_row) =
            (features.div_ceil(4), super::packing::words_beside_features(store.extras));
        let per_vector = if store.storage == Storage::F16 { 2 } else { 4 };
        let words = count.next_multiple_of(8) * vectors * per_vector;
        if store.columns.is_some() || store.chunks.len() == 1 || words == 0 || words > store.scratch
        {
            return Ok(None);
        }
        let (list, values, targets) = (
            self.list_of_all(samples)?,
            self.scratch("gathered values", words)?,
            self.scratch("gathered targets", count * per_row)?,
        );
        for chunk in &store.chunks {
            let batch = &self.cut(chunk, 0..count, (Some(list.clone()), 0), features, count)[0];
            for (mode, out, width) in [(0, &values, vectors * per_vector), (1, &targets, per_row)] {
                self.push(
                    Dispatch::new(Kernel::Gather, &Mat::new(out, 0, count, width))
                        .on(batch)
                        .with(mode, per_vector, 0),
                );
            }
        }
        let (longest_row, entries) = (features, count * features);
        Ok(Some(Chunk { rows: 0..count, values, structure: None, targets, longest_row, entries }))
    }

    /// Batches of at `most` rows, for some positions of a sample that lie in one chunk. They are equal,
    /// so that none is too small to fill the device. Their rows are in any `list` from `first` on, and
    /// else in the chunk.
    pub fn cut<'c>(
        &self,
        chunk: &'c Chunk,
        positions: Range<usize>,
        (list, first): (Option<Buffer>, usize),
        features: usize,
        most: usize,
    ) -> Vec<Batch<'c>> {
        let (rows, most) = (positions.len().max(1), most.max(1));
        let size = rows.div_ceil(rows.div_ceil(most)).next_multiple_of(8).min(most);
        let batch = |position: usize| {
            let len = size.min(positions.end - position);
            let params = Params {
                first: (first + position - positions.start) as u32,
                count: len as u32,
                listed: list.is_some().into(),
                chunk_start: chunk.rows.start as u32,
                chunk_rows: chunk.rows.len() as u32,
                features: features as u32,
                extras: self.store.extras,
                ..Params::default()
            };
            Batch { chunk, list: list.clone(), position, len, params }
        };
        positions.clone().step_by(size).map(batch).collect()
    }
}

/// The positions in a sample of the rows that lie in a chunk.
fn positions_in(chunk: &Chunk, sample: &Sample) -> Range<usize> {
    let before = |row: usize| {
        let listed = |rows: &[u32]| rows.partition_point(|&other| (other as usize) < row);
        sample.indices().map_or(row.min(sample.len()), listed)
    };
    before(chunk.rows.start)..before(chunk.rows.end)
}
