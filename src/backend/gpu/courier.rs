//! Carries words to buffers on the device while the host packs the next, and checks what arrived.

use bytemuck::cast_slice;
use rayon::prelude::*;
use wgpu::{Buffer, WriteOnly};

use super::dispatch::{Dispatch, Mat};
use super::session::Session;
use super::shader::Kernel;
use super::staging::Transfer;
use super::store::GpuStore;
use crate::backend::GpuCounts;
use crate::core::vector::vectorized;
use crate::{Error, Result};

/// The words that a thread packs at a time. They stay in its cache until they are checked and staged,
/// since staging memory is slow to read.
const BLOCK: usize = 1 << 13;
/// The words that a thread of `checksum.wgsl` takes.
const WORDS_PER_THREAD: usize = 128;

/// What has been sent to one buffer.
struct Parcel {
    buffer: Buffer,
    words: usize,
    checksum: u32,
}

pub(super) struct Courier<'a> {
    store: &'a GpuStore,
    parcels: Vec<Parcel>,
    waits: u64,
}

impl<'a> Courier<'a> {
    pub fn new(store: &'a GpuStore) -> Self {
        Self { store, parcels: Vec::new(), waits: 0 }
    }

    pub fn append(&mut self, buffer: &Buffer, words: &[u32]) -> Result<()> {
        self.append_with(buffer, words.len(), |first, out| {
            out.copy_from_slice(&words[first..][..out.len()])
        })
    }

    /// Writes `len` words after those already sent to `buffer`. Buffers are filled one after another.
    /// `pack` makes the words from some multiple of [`BLOCK`] on, and is called on all cores.
    pub fn append_with(
        &mut self,
        buffer: &Buffer,
        len: usize,
        pack: impl Fn(usize, &mut [u32]) + Sync,
    ) -> Result<()> {
        let mut parcel = (self.parcels.pop_if(|last| last.buffer == *buffer))
            .unwrap_or_else(|| Parcel { buffer: buffer.clone(), words: 0, checksum: 0 });
        let (gpu, before, mut done) = (&self.store.gpu, parcel.words, 0);
        while done < len {
            let piece = gpu.staging().take(gpu, 4 * (len - done), &mut self.waits)?;
            let bytes = piece.bytes.min(4 * (len - done));
            let stage = |words: &mut Vec<u32>, (at, mut out): (usize, WriteOnly<'_, [u8]>)| {
                let (first, words) = (done + at * BLOCK, &mut words[..out.len() / 4]);
                pack(first, words);
                out.copy_from_slice(cast_slice(words));
                checksum(words, before + first)
            };
            let transfer = Transfer { bytes, to: buffer, offset: 4 * (before + done) };
            let copy = piece.load(gpu, &[transfer], |mut out| {
                let next =
                    || out.split_off(..out.len().min(4 * BLOCK)).filter(|block| !block.is_empty());
                let blocks = Vec::from_iter(std::iter::from_fn(next)).into_par_iter().enumerate();
                let sums = blocks.with_min_len(8).map_init(|| vec![0; BLOCK], stage);
                parcel.checksum =
                    parcel.checksum.wrapping_add(sums.reduce(|| 0, u32::wrapping_add));
            })?;
            let copies = vec![copy];
            #[cfg(test)]
            let copies = if gpu.faults.strikes(super::faults::Fault::LostPiece) {
                Vec::new()
            } else {
                copies
            };
            gpu.submit(vec![copies], &Default::default())?;
            gpu.staging().recycle(piece);
            done += bytes / 4;
        }
        parcel.words += len;
        self.parcels.extend((parcel.words > 0).then_some(parcel));
        Ok(())
    }

    /// Waits for all that was sent, and compares the device's checksums of it with the host's.
    pub fn verify(self) -> Result<GpuCounts> {
        let session = Session::new(self.store);
        let found = session.evaluate(self.parcels.len(), |result| {
            for (at, Parcel { buffer, words, .. }) in self.parcels.iter().enumerate() {
                let dispatch = Dispatch::new(Kernel::Checksum, &Mat::new(result, at, 1, 1))
                    .a(&Mat::new(buffer, 0, 1, *words))
                    .with(0, *words, WORDS_PER_THREAD / 4)
                    .threads(words.div_ceil(WORDS_PER_THREAD));
                session.push(Dispatch { work: *words, ..dispatch });
            }
            Ok(())
        })?;
        self.store.gpu.staging().trim();
        let upload_bytes = self.parcels.iter().map(|parcel| 4 * parcel.words as u64).sum();
        match found.iter().zip(&self.parcels).all(|(sum, sent)| sum.to_bits() == sent.checksum) {
            true => {
                Ok(GpuCounts { upload_waits: self.waits + 1, upload_bytes, ..GpuCounts::default() })
            }
            false => Err(Error::Gpu(
                "the data did not reach the GPU intact (a checksum differs); \
                 try again, or use the CPU"
                    .into(),
            )),
        }
    }
}

/// The twin of `checksum.wgsl`, for words that start at position `first` of their buffer.
fn checksum(words: &[u32], first: usize) -> u32 {
    vectorized(
        #[inline(always)]
        || {
            words.iter().enumerate().fold(0u32, |sum, (at, &word)| {
                let bits = word ^ (first as u32 + at as u32).wrapping_mul(0x9e37_79b9);
                let bits = (bits ^ (bits >> 16)).wrapping_mul(0x85eb_ca6b);
                sum.wrapping_add(bits ^ (bits >> 13))
            })
        },
    )
}
