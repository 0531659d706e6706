//! Which columns are sure to stay at zero, given a point that is nearly optimal on the others.
//!
//! Let ε be the gap on those others, and let L bound the loss's curvature. The rows' slopes are then within
//! √(2Lε) of those at that optimum, in the mean square. So a column's slope is within that times its size of
//! its slope there. If all such slopes leave it at zero, that optimum is the whole problem's, and ε is the
//! gap. This is the test of Ndiaye, Fercoq, Gramfort and Salmon (2017).

use crate::certificate::separation::evenly;
use crate::core::vector::dot;
use crate::objective::{Objective, Rows};
use crate::{CurvatureKind, FiniteSum, Result, Sample};

/// A generous multiple of the machine epsilon, for the rounding of the rows' scores and of their sums.
const ROUNDING: f64 = 64.0;

/// The slopes of all the columns at the latest point.
pub(super) struct Screen {
    /// Bounds on the root mean square of each column, and on that of the errors in its stored values.
    sizes: Vec<f64>,
    errors: Vec<f64>,
    /// Of the mean loss, without the penalty.
    slopes: Vec<f64>,
    /// How far the rows' slopes may be from those at the optimum on the copy, and their root mean square.
    radius: f64,
    of_rows: f64,
    /// Those that a weight is in use in.
    pub in_use: Vec<u32>,
}

impl Screen {
    pub fn new(whole: &Objective<'_>) -> Result<Self> {
        let Objective { shape, summary, to_device, .. } = whole;
        let rows = evenly(whole)?
            .map(shape.units(), |own, out| out.fill(own.iter().copied().fold(0.0, f64::max)));
        let squares = &whole.by_rows().add_rows(&rows, true)?[..shape.stride()];
        let errors = whole.precision().storage_errors(squares).unwrap_or(vec![0.0; shape.stride()]);
        let errors = Vec::from_iter((0..shape.features).map(|j| to_device.column(j).0 * errors[j]));
        let size = |j: usize| {
            // The sums of the squares are rough, and miss what underflows.
            let ((gain, offset), unseen) =
                (to_device.column(j), 1e-15 * f64::from(summary.magnitudes[j]));
            gain * (1.01 * squares[j].sqrt() + unseen) + offset.abs() + errors[j]
        };
        let (sizes, slopes) =
            ((0..shape.features).map(size).collect(), vec![0.0; whole.dimension()]);
        Ok(Self { sizes, errors, slopes, radius: 0.0, of_rows: 0.0, in_use: Vec::new() })
    }

    /// Takes the slopes of all the columns at `x`, from those of the `rows`. The point is within `gap` of the
    /// optimum on some `columns`, and zero in the others.
    pub fn look(
        &mut self,
        whole: &Objective<'_>,
        (x, rows): (&[f64], Rows),
        columns: &[u32],
        gap: f64,
    ) -> Result<()> {
        let Objective { shape, penalty, constant, site, .. } = whole;
        let (own, coefficients) =
            (whole.shard.part_of(&Sample::all(whole.terms())), &rows.weighted.coefficients);
        let weights = own.iter().map(|row| site.data.weight(row).max(f64::MIN_POSITIVE));
        let squares = coefficients
            .chunks(shape.units())
            .zip(weights)
            .map(|(slopes, weight)| dot(slopes, slopes) / weight);
        self.of_rows = (rows.share * squares.sum::<f64>()).sqrt();
        self.slopes = whole
            .by_rows()
            .add_rows(&Rows::new(own, shape.units(), coefficients.clone(), rows.share), false)?;
        whole.to_device.pull(&mut self.slopes);
        let (mut terms, mut stored) = (constant.given_square.sqrt(), 0.0);
        for (_, unit) in
            x.chunks(shape.stride()).enumerate().filter(|&(unit, _)| !whole.is_absent(unit))
        {
            let total = |sizes: &[f64]| {
                columns.iter().map(|&j| unit[j as usize].abs() * sizes[j as usize]).sum::<f64>()
            };
            (terms, stored) = (
                terms + unit[shape.features].abs() + total(&self.sizes),
                stored + total(&self.errors),
            );
        }
        // With several scores, the second derivative is at most twice its largest diagonal element.
        let bound = whole.nominal_curvature() * shape.units().min(2) as f64;
        let of_sums = (ROUNDING + (whole.terms() as f64).sqrt()) * self.of_rows;
        let rounding = f64::from(f32::EPSILON) * (of_sums + ROUNDING * bound * terms);
        self.radius = (2.0 * bound * gap).sqrt() + rounding + bound * stored;
        let is_used = |&j: &u32| {
            let mut weights = x[j as usize..].iter().step_by(shape.stride());
            weights.any(|&weight| weight != 0.0 || penalty.term(j as usize).is_in_use(weight))
        };
        self.in_use = columns.iter().copied().filter(is_used).collect();
        Ok(())
    }

    /// By how much a column's slope is too steep to leave it at zero, over its size.
    #[inline]
    fn promise(&self, whole: &Objective<'_>, j: usize) -> f64 {
        let (term, slopes) =
            (whole.penalty.term(j), self.slopes[j..].iter().step_by(whole.shape.stride()));
        let excess =
            slopes.fold(f64::NEG_INFINITY, |most, &slope| most.max(term.excess(0.0, slope)));
        if self.sizes[j] > 0.0 {
            (excess + self.errors[j] * self.of_rows) / self.sizes[j]
        } else {
            f64::NEG_INFINITY
        }
    }

    /// Whether all but some ascending `columns` are sure to stay at zero.
    pub fn clears(&self, whole: &Objective<'_>, columns: &[u32]) -> bool {
        const GROUP: usize = 8;
        let (features, least) = (whole.shape.features, whole.penalty.least_threshold());
        let is_clear = |j: usize| {
            self.promise(whole, j) < -self.radius || columns.binary_search(&(j as u32)).is_ok()
        };
        self.slopes.chunks(features + 1).all(|unit| {
            let groups = unit[..features]
                .chunks(GROUP)
                .zip(self.sizes.chunks(GROUP))
                .zip(self.errors.chunks(GROUP));
            (0..).step_by(GROUP).zip(groups).all(|(first, ((slopes, sizes), errors))| {
                // Without a branch for each, a group is tested at once.
                let reaches = slopes.iter().zip(sizes).zip(errors).map(|((slope, size), error)| {
                    slope.abs() + self.radius * size + self.of_rows * error
                });
                reaches.fold(true, |all, reach| all & (reach < least))
                    || (first..first + slopes.len()).all(is_clear)
            })
        })
    }

    /// The columns in use and so many of the most promising others, and the number that should come into use.
    pub fn choose(&self, whole: &Objective<'_>, spare: usize) -> (Vec<u32>, usize) {
        // Those in doubt come first. Of the others, those whose slopes are nearest to their λ₁ will be next.
        let rank = |j: usize| match (
            self.promise(whole, j) + self.radius,
            whole.penalty.term(j).threshold(),
        ) {
            (room, threshold) if room < 0.0 && room.is_finite() && threshold > 0.0 => {
                room * self.sizes[j] / threshold
            }
            (room, _) => room,
        };
        let mut ranked = Vec::from_iter((0..whole.shape.features).map(|j| (rank(j), j as u32)));
        self.in_use.iter().for_each(|&j| ranked[j as usize].0 = f64::INFINITY);
        let wanted = ranked.iter().filter(|one| one.0 > self.radius).count() - self.in_use.len();
        let count = (self.in_use.len() + spare).min(ranked.len() - 1);
        let (chosen, ..) = ranked.select_nth_unstable_by(count, |a, b| b.0.total_cmp(&a.0));
        let mut columns = Vec::from_iter(chosen.iter().map(|one| one.1));
        columns.sort_unstable();
        (columns, wanted)
    }
}

/// The weighted slopes of each row's loss.
pub(super) fn slopes_of_rows(objective: &Objective<'_>, x: &[f64]) -> Result<Rows> {
    let (data, loss, mut curvatures) =
        (objective.site.data, objective.shape.loss(), vec![0.0; objective.shape.units()]);
    objective.by_rows().each_row(x, |row, scores| {
        _ = loss.row(scores, data.target(row), CurvatureKind::Hessian, &mut curvatures)
    })
}
