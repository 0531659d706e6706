//! Data sets: features, labels and weights in host memory, and where they come from.

mod buffer;
mod dataset;
#[doc(hidden)]
pub mod frames;
pub(crate) mod groups;
pub(crate) mod labels;
pub mod limits;
mod matrix;
#[cfg(feature = "cli")]
pub(crate) mod named;
pub(crate) mod origins;
pub(crate) mod peers;
mod ranges;
#[cfg(feature = "io")]
pub(crate) mod read;
mod schema;
#[cfg(feature = "cli")]
pub(crate) mod spec;
mod synthetic;
pub(crate) mod table;
mod targets;

pub(crate) use buffer::Buffer;
pub use dataset::{ClassWeights, Dataset};
pub use labels::Labels;
pub(crate) use labels::find_class;
pub use matrix::Matrix;
pub(crate) use matrix::{Layout, Row, array, doubles};
pub(crate) use ranges::ColumnRange;
pub(crate) use schema::Schema;
pub use synthetic::Synthetic;
pub use table::Baseline;
pub(crate) use targets::{Domain, Targets};
