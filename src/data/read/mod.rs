//! Readers for data files. The format and any compression are told by content.

mod array;
pub(crate) mod cache;
mod input;
mod libsvm;
mod number;
mod options;
mod raw;
mod sidecar;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::ops::Range;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use array::Array;
use input::Input;
pub use options::{Column, ReadOptions};
#[cfg(feature = "cli")]
pub(crate) use raw::Batch;
#[cfg(feature = "mpi")]
pub(crate) use raw::Outline;
pub(crate) use raw::Raw;
use raw::{Block, Contents};
use sidecar::Sidecars;
use text::{Head, Parser};

use super::Schema;
use crate::core::ensure;
use crate::{Dataset, Error, Result};

/// Hears how reading goes.
pub(crate) trait Listener: Sync {
    /// Bytes of the file read so far, and its size.
    fn progress(&self, _done: u64, _total: Option<u64>) {}

    /// A choice that a person should know of.
    fn notice(&self, notice: String);
}

impl Listener for Mutex<Vec<String>> {
    fn notice(&self, notice: String) {
        self.lock().unwrap_or_else(PoisonError::into_inner).push(notice);
    }
}

/// The training data of a model, which new data must be read like.
#[derive(Clone, Copy)]
pub(crate) struct Like<'a> {
    pub schema: &'a Schema,
    pub features: usize,
}

/// The part of the rows that one of several processes reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Share {
    pub index: usize,
    pub count: usize,
}

impl Share {
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    pub fn of(self, len: usize) -> Range<usize> {
        let border = |index: usize| (len as u128 * index as u128 / self.count as u128) as usize;
        border(self.index)..border(self.index + 1)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub options: &'a ReadOptions,
    pub like: Option<Like<'a>>,
    pub share: Share,
    pub listener: &'a dyn Listener,
}

impl Dataset<'static> {
    /// Reads LIBSVM text, a table such as CSV, IDX or `.npy`, compressed or not. It also returns
    /// notices of the choices it made, such as which column is the label.
    ///
    /// A `.npy` file of `f32` rows is mapped into memory, and must not be changed while in use.
    ///
    /// # Errors
    /// If the file cannot be read, or is faulty or ambiguous.
    pub fn read(path: impl AsRef<Path>, options: &ReadOptions) -> Result<(Self, Vec<String>)> {
        read_like(path.as_ref(), options, None)
    }

    /// As [`Self::read`], for data to test `model` on. They get its features: by name where both have
    /// names, and with its index base.
    ///
    /// # Errors
    /// As [`Self::read`], and if the file lacks a feature.
    pub fn read_for(
        model: &crate::Model,
        path: impl AsRef<Path>,
        options: &ReadOptions,
    ) -> Result<(Self, Vec<String>)> {
        read_like(
            path.as_ref(),
            options,
            Some(Like { schema: model.schema(), features: model.features() }),
        )
    }
}

fn read_like(
    path: &Path,
    options: &ReadOptions,
    like: Option<Like<'_>>,
) -> Result<(Dataset<'static>, Vec<String>)> {
    let listener = Mutex::default();
    let data = read(path, &Request { options, like, share: Share::WHOLE, listener: &listener })?;
    Ok((data, listener.into_inner().unwrap_or_else(PoisonError::into_inner)))
}

pub(crate) fn name_of(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}

pub(crate) fn read(path: &Path, request: &Request<'_>) -> Result<Dataset<'static>> {
    let raw = read_raw(path, request)?;
    let outline = raw.outline();
    raw.finish(&outline, request.like, request.listener)
        .map_err(|error| error.in_file(&name_of(path)))
}

pub(crate) fn read_raw(path: &Path, request: &Request<'_>) -> Result<Raw> {
    let read = || {
        let sidecars = Sidecars::read(request)?;
        let text = match open(path, request, &sidecars)? {
            Opened::Binary(raw) => return Ok(raw),
            Opened::Text(text) => text,
        };
        ensure!(
            request.share.count == 1 || sidecars.is_empty(),
            "text cannot be shared among ranks when labels or weights are in another file"
        );
        let (mut all, contents) = (Block::default(), text.contents.clone());
        text.parse(request, |block| all.append(block))?;
        if all.dropped > 0 {
            request
                .listener
                .notice(format!("{} rows with a missing value were left out", all.dropped));
        }
        let (rows, mut raw) = (all.rows, Raw::of_text(all, &contents));
        sidecars.check_len(rows)?;
        sidecars.attach(&mut raw, 0..rows).map(|()| raw)
    };
    read().map_err(|error| error.in_file(&name_of(path)))
}

/// Passes the rows to `sink` in order, holding only a few blocks of a text at a time.
#[cfg(feature = "cli")]
pub(crate) fn stream(
    path: &Path,
    request: &Request<'_>,
    mut sink: impl FnMut(Batch) -> Result<()> + Send,
) -> Result<()> {
    let (mut rows, mut truncated) = (0, false);
    let mut pass_on = |raw: Raw| {
        let outline = raw.outline();
        let batch = raw.settle(&outline, request.like)?;
        if batch.truncated && !std::mem::replace(&mut truncated, true) {
            request.listener.notice(raw::ignored_features(batch.features.columns()));
        }
        sink(batch)
    };
    let mut read = || {
        let sidecars = Sidecars::read(request)?;
        let text = match open(path, request, &sidecars)? {
            Opened::Binary(raw) => return pass_on(raw),
            Opened::Text(text) => text,
        };
        let contents = text.contents.clone();
        text.parse(request, |block| {
            let ours = rows..rows + block.rows;
            rows = ours.end;
            let mut raw = Raw::of_text(block, &contents);
            sidecars.attach(&mut raw, ours).and_then(|()| pass_on(raw))
        })?;
        ensure!(rows > 0, "there are no rows of data");
        sidecars.check_len(rows)
    };
    read().map_err(|error| error.in_file(&name_of(path)))
}

enum Opened {
    Binary(Raw),
    Text(Text),
}

struct Text {
    input: Input,
    head: Head,
    /// Where in the head the data start.
    start: usize,
    parser: Box<dyn Parser>,
    contents: Contents,
}

impl Text {
    fn parse(
        self,
        request: &Request<'_>,
        sink: impl FnMut(Block) -> Result<()> + Send,
    ) -> Result<()> {
        text::parse(self.input, &self.head, self.start, &*self.parser, request, sink)
    }
}

fn open(path: &Path, request: &Request<'_>, sidecars: &Sidecars) -> Result<Opened> {
    let mut input = Input::open(path)?;
    let magic = input.peek(8)?;
    if magic == cache::MAGIC {
        ensure!(sidecars.is_empty(), "a cached data set has its own labels");
        return cache::read(&input, request.share).map(Opened::Binary);
    }
    if Array::recognise(&magic) {
        let array = Array::open(input)?;
        sidecars.check_len(array.rows)?;
        let rows = request.share.of(array.rows);
        let mut raw = array.into_raw(request)?;
        return sidecars.attach(&mut raw, rows).map(|()| Opened::Binary(raw));
    }

    let (head, options) = (Head::of(&mut input)?, request.options);
    ensure!(!head.text.trim_ascii().is_empty() || !head.complete, "the file is empty");
    let index_base = request.like.and_then(|like| like.schema.index_base);
    let names_columns = options.weight.is_some() || !options.drop.is_empty();
    let (parser, contents, start): (Box<dyn Parser>, _, _) = if libsvm::recognise(&head.text)
        .unwrap_or(index_base.is_some() || request.like.is_none() && options.labels_file.is_none())
        && !names_columns
    {
        let labelled = request.like.is_none() && options.labels_file.is_none()
            || libsvm::has_labels(&head.text);
        let contents =
            Contents { columns: None, labelled, weighted: false, schema: Schema::default() };
        let least_index = index_base.or(request.like.map(|_| 1)).unwrap_or(0);
        (Box::new(libsvm::Libsvm { labelled, least_index }), contents, 0)
    } else {
        let (table, contents, start) = table::Table::new(&head, request).map_err(|fault| {
            let line = (fault.at > 0).then(|| 1 + text::count_lines(&head.text[..fault.at]));
            Error::format(&input.name, line, fault.message)
        })?;
        (Box::new(table), contents, start)
    };
    Ok(Opened::Text(Text { input, head, start, parser, contents }))
}
