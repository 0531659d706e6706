//! Readers for data files. The format and any compression are told by content.
//!
//! A file goes through stages, each in a folder: `bytes`, `cells`, `layout`, `roles` and `settle`. The last has
//! [the table encoder](super::table) tell the columns' types and make features of them. Each of the `formats` gives
//! cells and any declared types. Features are rounded to `f32`, and `recall` reads the file again for a fit that
//! needs more.

mod bytes;
mod cells;
mod formats;
mod gather;
mod layout;
mod lookup;
mod options;
mod recall;
mod request;
mod roles;
mod rows;
mod settle;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Mutex, PoisonError};

#[cfg(feature = "mpi")]
pub(crate) use self::bytes::blocks::scan;
pub(crate) use formats::cache;
#[cfg(feature = "cli")]
pub(crate) use formats::column_names;
pub(crate) use gather::read_raw;
#[cfg(feature = "cli")]
pub(crate) use gather::stream;
pub use options::{Column, LabelKind, ReadOptions};
#[cfg(feature = "cli")]
pub(crate) use request::Listener;
#[cfg(feature = "mpi")]
pub(crate) use request::Share;
pub(crate) use request::{Like, Request, name_of};
#[cfg(any(feature = "cli", feature = "mpi"))]
pub(crate) use settle::Raw;
#[cfg(feature = "cli")]
pub(crate) use settle::{Batch, Settled};

use super::peers::NoPeers;
use crate::{Dataset, Result};

impl Dataset<'static> {
    /// Reads LIBSVM text, a table (CSV and its kin, Parquet, ARFF or xlsx), IDX or `.npy`,
    /// compressed or not. It also returns notices of the choices it made, such as which column is
    /// the label and what the others became.
    ///
    /// The file stays open, and must not be overwritten while the data are in use: a `.npy` file of
    /// `f32` rows is mapped into memory, and any other is read again if its numbers are needed in
    /// double precision. It may be deleted or replaced.
    ///
    /// # Errors
    /// If the file cannot be read, or is faulty or ambiguous.
    pub fn read(path: impl AsRef<Path>, options: &ReadOptions) -> Result<(Self, Vec<String>)> {
        read_like(path.as_ref(), options, None)
    }
}

/// The rows of a file, and the notices.
pub(crate) fn read_like(
    path: &Path,
    options: &ReadOptions,
    like: Option<Like<'_>>,
) -> Result<(Dataset<'static>, Vec<String>)> {
    let listener = Mutex::default();
    let data = read(path, &Request { like, ..Request::new(options, &listener) })?;
    // A small data set need not depend on its file.
    if data.features().values().len() <= 1 << 20 {
        data.features().fetch_doubles()?;
    }
    Ok((data, listener.into_inner().unwrap_or_else(PoisonError::into_inner)))
}

pub(crate) fn read(path: &Path, request: &Request<'_>) -> Result<Dataset<'static>> {
    let settled = read_raw(path, request)?.settle(request, &NoPeers);
    settled.and_then(settle::Settled::into_dataset).map_err(|error| error.in_file(&name_of(path)))
}
