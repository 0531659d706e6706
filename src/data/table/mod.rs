//! The table encoder, which turns columns of numbers, dates and text into features.
//!
//! A reader, or the Python package, fills a [`Table`]. [`learn`] decides what each column becomes,
//! and gives the [`Encoding`] that a model keeps. An [`Encoder`] follows it for new rows.

// Without the readers, only the Python package's part of this is in use.
#![cfg_attr(not(feature = "io"), allow(dead_code, unused_imports))]

pub(crate) mod amount;
mod assemble;
mod cells;
mod convert;
pub(crate) mod date;
mod encoder;
mod encoding;
mod ids;
mod kept;
mod learn;
pub(crate) mod levels;
mod means;
mod notation;
mod notices;
mod refill;
mod rules;
mod style;
#[cfg(test)]
mod tests;
mod words;

pub(crate) use cells::{Cells, Places, Table};
pub(crate) use convert::take_numbers;
pub(crate) use encoder::Encoder;
pub(crate) use encoding::{Encoding, Field, Reason, Role};
pub(crate) use ids::names_an_id;
pub(crate) use kept::Kept;
pub(crate) use learn::{Learned, learn, too_many_levels};
pub(crate) use notation::{Census, Hint};
pub(crate) use notices::{describe, quote};
pub(crate) use refill::refill;
pub use rules::Baseline;
pub(crate) use rules::{Caller, Gaps, Heading, Rules, Wish};
pub(crate) use words::{Word, Words, is_filler, is_missing};
