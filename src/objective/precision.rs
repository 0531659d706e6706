//! The arithmetic and the features that an objective works with, and its turn to double precision.

use std::cell::{LazyCell, RefCell};

use super::Objective;
use super::constant::Constant;
use crate::backend::{Arithmetic, Kernels, Store};
use crate::core::ensure;
use crate::predictor::Shape;
use crate::{Result, Sample, Storage};

/// The most that rounding to `f32` moves a number, as a share of its size.
const SINGLE: f64 = f32::EPSILON as f64 / 2.0;
/// The same for `f16`.
const HALF: f64 = 1.0 / 2048.0;
/// The most that it moves a number that is too small for all 24 bits of an `f32`.
const UNDERFLOW: f64 = f32::MIN_POSITIVE as f64 * SINGLE;

/// Kernels that are made on first use. As a trait object, it leaves an objective covariant.
pub(super) trait Deferred {
    fn kernels(&self) -> &Kernels<'_>;
}

impl<'a, F: FnOnce() -> Kernels<'a>> Deferred for LazyCell<Kernels<'a>, F> {
    fn kernels(&self) -> &Kernels<'_> {
        self
    }
}

pub(super) fn defer<'a>(store: &'a dyn Store, shape: Shape) -> Box<dyn Deferred + 'a> {
    Box::new(LazyCell::new(move || store.precise_kernels(&shape)))
}

/// What an objective knows of its own rounding.
#[derive(Clone, Copy)]
pub(crate) struct Precision<'a>(&'a Objective<'a>);

impl<'a> std::ops::Deref for Precision<'a> {
    type Target = Objective<'a>;

    fn deref(&self) -> &Objective<'a> {
        self.0
    }
}

impl Objective<'_> {
    pub fn precision(&self) -> Precision<'_> {
        Precision(self)
    }
}

impl Precision<'_> {
    /// The machine epsilon of the arithmetic in use.
    pub fn epsilon(&self) -> f64 {
        self.arithmetic().epsilon
    }

    pub fn arithmetic(&self) -> Arithmetic {
        self.arithmetic.get()
    }

    /// Whether that arithmetic is single precision.
    pub fn is_single(&self) -> bool {
        self.epsilon() > f64::EPSILON
    }

    /// Whether it has turned from single precision to double.
    pub fn is_refined(&self) -> bool {
        self.refined.get()
    }

    pub fn can_refine(&self) -> bool {
        self.is_single() && self.has_reserve.get()
    }

    pub fn is_stuck_in_single(&self) -> bool {
        self.is_single() && !self.can_refine()
    }

    /// Turns to double precision on the CPU if it can, and says whether it did. Unless a storage was
    /// named, the features are from then on those that were given.
    pub fn refine(&self) -> Result<bool> {
        if !self.can_refine() {
            return Ok(false);
        }
        if self.site.storage == Storage::Auto {
            self.fetch_doubles()?;
        }
        self.last_pass.as_ref().map(RefCell::take);
        self.notes.clear();
        self.refined.set(true);
        self.agree().map(|()| true)
    }

    pub fn fetch_doubles(&self) -> Result<()> {
        self.site.group.agree(self.site.data.features().fetch_doubles())
    }

    /// Whether the fit is to rounded features, at the caller's wish.
    pub fn is_to_rounded_features(&self) -> bool {
        self.site.storage.at_last() != Storage::F64
    }

    /// A bound on how far the kernels' features are from those that were given, unless they are the
    /// same. It is the root mean square for each column on the device, given the column's mean square.
    pub fn storage_errors(&self, mean_squares: &[f64]) -> Option<Vec<f64>> {
        let in_single =
            self.summary.may_be_rounded && (self.is_single() || self.is_to_rounded_features());
        let half = if self.site.storage == Storage::F16 { HALF } else { 0.0 };
        let error = |(j, square): (usize, &f64)| {
            let (shift, scale) = self.site.conditioning.column(j);
            let (shift, scale, size) = (f64::from(shift).abs(), f64::from(scale), square.sqrt());
            let single = SINGLE * (size + scale * shift) + scale * UNDERFLOW;
            half * size + if in_single { single } else { 0.0 }
        };
        let columns = mean_squares[..self.shape.features].iter().enumerate();
        (in_single || half > 0.0).then(|| columns.map(error).chain([0.0]).collect())
    }

    /// How much higher the penalty on standardised features is at `x` with the standard deviations of the
    /// numbers as given. Those in use may come from rounded features. It is zero if it cannot exceed `tolerated`.
    pub fn error_of_standardising(&self, x: &[f64], tolerated: f64) -> Result<f64> {
        if !self.summary.may_be_rounded || self.is_to_rounded_features() {
            return Ok(0.0);
        }
        let change = |factor: &dyn Fn(usize) -> f64| {
            let mut scaled = x.to_vec();
            self.to_model.with(self.shape.features, |j| (factor(j), 0.0)).push(&mut scaled);
            self.penalty.value(&scaled) - self.penalty.value(x)
        };
        let most = |j: usize| {
            let (shift, scale) = self.site.conditioning.column(j);
            let size = self.summary.mean_squares[j].sqrt() / f64::from(scale);
            1.0 + SINGLE * (size + f64::from(shift).abs()) * self.to_model.column(j).0
        };
        if change(&most) <= tolerated {
            return Ok(0.0);
        }
        self.fetch_doubles()?;
        let rows = self.shard.part_of(&Sample::all(self.summary.rows));
        let moments = self.summary.moments(&self.site, &rows)?;
        let exact = |j: usize| if moments[j].1 > 0.0 { moments[j].1 } else { 1.0 };
        Ok(change(&|j| exact(j) * self.to_model.column(j).0))
    }

    /// The share of its size to which a column is known. Columns that are dependent to within that count
    /// as exactly dependent. A penalty or a bound gives any direction a minimum, so a column that has one
    /// counts with all its digits.
    pub fn resolution(&self, column: usize) -> f64 {
        let is_single = self.site.data.features().is_single(column)
            || self.summary.may_be_rounded && self.is_to_rounded_features();
        self.finest_resolution().max(if is_single && self.penalty.term(column).is_free() {
            SINGLE
        } else {
            0.0
        })
    }

    /// About what a sum of products leaves of any column. In double precision it is 15 digits, which is
    /// also what many programs write.
    pub fn finest_resolution(&self) -> f64 {
        16.0 * self.epsilon()
    }

    /// Squares and exponentials of very large or small targets would leave single precision.
    pub(super) fn suit_targets(&self) -> Result<()> {
        let Constant { largest, smallest, .. } = self.constant;
        let tiny = self.shape.classes == 0 && largest > 0.0 && (largest < 1e-9 || smallest < 1e-30);
        ensure!(
            !tiny && largest <= 1e12 || !self.is_single() || self.refine()?,
            "a GPU takes targets and offsets of up to 1e12, with the largest over 1e-9 and none under \
             1e-30 but zeros; give them in other units, or use the CPU"
        );
        Ok(())
    }

    pub(super) fn agree(&self) -> Result<()> {
        let Arithmetic { epsilon, longest_sum } = self.kernels().arithmetic;
        let is_stuck = epsilon > f64::EPSILON && self.precise.is_none();
        let mut worst = [epsilon, longest_sum, is_stuck.into()];
        self.site.group.max(&mut worst)?;
        self.arithmetic.set(Arithmetic { epsilon: worst[0], longest_sum: worst[1] });
        self.has_reserve.set(worst[2] == 0.0);
        Ok(())
    }
}
