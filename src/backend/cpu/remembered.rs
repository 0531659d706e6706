//! The curvatures that the last gradient found on its way. Newton's method asks for them next, and
//! on wide rows finding them again would cost half a pass.

use std::cell::RefCell;

use crate::core::real::Real;
use crate::{CurvatureKind, Sample};

/// With fewer parameters or rows, finding the curvatures again costs no more than keeping them.
const LEAST: (usize, usize) = (256, 32);

/// A point, some rows, and their curvatures there.
type Found<T> = (Vec<f64>, Sample, Vec<T>);

#[derive(Default)]
pub(super) struct Remembered<T>(RefCell<Option<Found<T>>>);

impl<T: Real> Remembered<T> {
    /// Calls `find` with room for `width` Hessian curvatures of each row, or with none.
    pub fn keep<R>(
        &self,
        x: &[f64],
        sample: &Sample,
        width: usize,
        find: impl FnOnce(&mut [T]) -> R,
    ) -> R {
        if x.len() < LEAST.0 * width || sample.len() < LEAST.1 || width == 0 {
            return find(&mut []);
        }
        let (mut point, mut found) = self.0.take().map(|last| (last.0, last.2)).unwrap_or_default();
        x.clone_into(&mut point);
        found.resize(sample.len() * width, T::ZERO);
        let result = find(&mut found);
        self.0.replace(Some((point, sample.clone(), found)));
        result
    }

    /// Those that were kept, if they are the ones asked for.
    pub fn get(&self, x: &[f64], sample: &Sample, kind: CurvatureKind) -> Option<Vec<T>> {
        let last = self.0.borrow();
        let (point, rows, found) = last.as_ref()?;
        let same = kind == CurvatureKind::Hessian && rows.is_clone_of(sample) && point == x;
        same.then(|| found.clone())
    }
}
