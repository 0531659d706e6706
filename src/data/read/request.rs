//! What a reader is asked to do, besides the options of [`ReadOptions`].

use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;

use super::options::{Column, LabelKind, ReadOptions};
use crate::data::schema::Reading;
use crate::data::table::Caller;
use crate::data::{Baseline, Domain, Schema};

/// Hears how reading goes.
pub(crate) trait Listener: Sync {
    /// Bytes of the file read so far, and its size.
    fn progress(&self, _done: u64, _total: Option<u64>) {}

    /// A choice that a person should know of.
    fn notice(&self, notice: String);

    /// A doubt that may well spoil the fit.
    fn warning(&self, warning: String) {
        self.notice(warning);
    }
}

impl Listener for Mutex<Vec<String>> {
    fn notice(&self, notice: String) {
        crate::core::locked(self).push(notice);
    }
}

/// The training data of a model, which new data must be read like.
#[derive(Clone, Copy)]
pub(crate) struct Like<'a> {
    pub schema: &'a Schema,
    pub features: usize,
    /// `None` for a regression.
    pub classes: Option<&'a [String]>,
}

/// The part of the rows that one of several processes reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Share {
    pub index: usize,
    pub count: usize,
    /// Without it, text is shared by blocks, and every process goes through all of it.
    pub scan: Option<Scan>,
}

/// What must be known of a text to read only a range of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scan {
    /// The line feeds before this process's range.
    pub lines_before: u64,
    /// The position of the last quote in the whole file.
    pub last_quote: Option<u64>,
}

impl Share {
    pub const WHOLE: Self = Self { index: 0, count: 1, scan: None };

    pub fn of(self, len: usize) -> Range<usize> {
        let border = |index: usize| (len as u128 * index as u128 / self.count as u128) as usize;
        border(self.index)..border(self.index + 1)
    }

    /// Whether a block is this process's, if blocks are dealt in turn.
    pub fn has_block(self, block: usize) -> bool {
        block % self.count == self.index
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub options: &'a ReadOptions,
    pub like: Option<Like<'a>>,
    pub share: Share,
    pub listener: &'a dyn Listener,
    /// The names of a test file's columns. One that they lack is likely the label.
    pub test_columns: Option<&'a [String]>,
    /// The columns whose text is wanted beside the features.
    pub copied: &'a [Column],
    /// Whether rows without a label, or without any value, are wanted too.
    pub every_row: bool,
    /// The real targets that the fit will take, so that another is refused with its line.
    pub domain: Domain,
    /// In place of that of the options, if the labels turn out to be real targets.
    pub baseline_of_reals: Option<Baseline>,
}

impl<'a> Request<'a> {
    /// For all the rows of a training file.
    pub fn new(options: &'a ReadOptions, listener: &'a dyn Listener) -> Self {
        let (like, test_columns) = (None, None);
        let (share, domain) = (Share::WHOLE, Domain::Any);
        Self {
            options,
            like,
            share,
            listener,
            test_columns,
            copied: &[],
            every_row: false,
            domain,
            baseline_of_reals: None,
        }
    }

    pub fn label_kind(&self) -> LabelKind {
        match self.like {
            Some(like) if like.classes.is_none() => LabelKind::Numbers,
            Some(_) => LabelKind::Classes,
            None => self.options.label_kind,
        }
    }

    /// How the training file of the model was read, if the rows are for one that remembers.
    pub fn reading(&self) -> Option<&'a Reading> {
        self.like?.schema.reading.as_ref()
    }

    /// Whether the rows are for a model that is older than some of the rules, and so must do without them.
    pub fn is_for_old_model(&self) -> bool {
        self.like.is_some() && self.reading().is_none()
    }

    /// The words for gaps that were given, now or in training.
    pub fn gap_words(&self) -> Vec<String> {
        let remembered = self.reading().into_iter().flat_map(|reading| &reading.gaps);
        self.options.na.iter().chain(remembered).map(|word| word.trim().into()).collect()
    }

    pub fn caller(&self) -> Caller {
        if self.like.is_some() { Caller::Predicting } else { Caller::Training }
    }
}

pub(crate) fn name_of(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}
