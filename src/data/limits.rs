//! Bounds on input, far above real use, checked before the memory is asked for.

/// The most rows in a data set: a sample names its rows by `u32`.
pub const ROWS: usize = u32::MAX as usize;
/// The most features in a data set.
pub const FEATURES: usize = 100_000_000;
/// The most classes in a data set.
pub const CLASSES: usize = 10_000;
/// The most levels of a factor.
pub const LEVELS: usize = 10_000_000;
/// The most parameters in a model.
pub const PARAMETERS: usize = 500_000_000;
/// The largest row weight, which keeps weighted sums inside f32.
pub const WEIGHT: f32 = 1e12;
/// The largest size of a real target, which keeps sums of its squares far inside f64.
pub const TARGET: f64 = 1e100;
/// The largest size of an offset.
pub const OFFSET: f64 = 1e30;
/// The most bytes in a line of text.
pub const LINE: usize = 1 << 29;
/// The most bytes that a compressed file may expand to, for each of its own, past the first GiB.
/// Real data reach 10 or 20.
pub const EXPANSION: u64 = 500;

/// What is said of a feature that is out of range.
pub(crate) const NOT_FINITE: &str = "is not a finite number within ±3.4e38, the range of f32";
