//! Allowances for rounding. Those for the arithmetic are generous estimates of random errors, and not
//! interval arithmetic. Those for the storage of the features take the worst case over the rows.
//!
//! Each source has two effects. An error e in a row's score gives an exact gradient for other slopes α,
//! which is as good a choice in the duality gap as any, and costs at most ℓ″ e² there. An error in a sum
//! over the rows is one in r, and costs what a gradient of that size would.

use crate::core::scramble;
use crate::core::sum::Point;
use crate::core::vector::dot;
use crate::curvature::{Hessian, Metric, Resolved};
use crate::objective::Objective;

/// The errors from one source.
pub(super) struct Noise<'a> {
    objective: &'a Objective<'a>,
    point: &'a Point,
    /// The cost of the errors in the scores.
    pub of_scores: f64,
    /// For each element of z, the variance of the error in its sums, over all units together.
    variances: Vec<f64>,
    /// Whether the errors of different columns may all point one way.
    may_align: bool,
}

/// The arithmetic's errors, and those of the storage if it has any.
pub(super) struct Noises<'a>(Noise<'a>, Option<Noise<'a>>);

/// Bounds on the mean curvature of a row, and on the mean square of its slopes.
fn derivatives(objective: &Objective<'_>, value: f64) -> [f64; 2] {
    let (rows, nominal) = (objective.summary.rows as f64, objective.nominal_curvature());
    // A loss that is never negative has ℓ′² ≤ 2 ℓ max ℓ″. And no row's loss is over n F.
    let peak = nominal.max(objective.constant.peak_curvature);
    let (slopes, facts) = (2.0 * peak * value, objective.shape.loss().facts());
    match facts.decay {
        Some(decay) => [nominal.min(decay * value), slopes.min(rows * (decay * value).powi(2))],
        // A loss like Huber's curves only near the target, where more rows come as the residuals shrink.
        None if facts.is_kinked() => {
            [(nominal * objective.constant.loss / value).max(nominal).min(peak), slopes]
        }
        None => [nominal, slopes],
    }
}

/// The sum of the squares of the parameters on the device, each times its column's element of `squares`.
fn square_of_terms(objective: &Objective<'_>, x: &[f64], squares: &[f64]) -> f64 {
    let of_unit = |(_, unit): (usize, &[f64])| {
        let mut terms = unit.to_vec();
        objective.to_device.push(&mut terms);
        terms.iter_mut().for_each(|term| *term *= *term);
        dot(&terms, squares)
    };
    let units = x.chunks(objective.shape.stride()).enumerate();
    units.filter(|&(unit, _)| !objective.is_absent(unit)).map(of_unit).sum()
}

/// About how far the kernels' F can be from that of the features as they were given, for want of digits
/// in the scores. Those errors average out over the rows.
pub(crate) fn error_of_value(objective: &Objective<'_>, x: &[f64], value: f64) -> f64 {
    let Objective { summary, constant, .. } = objective;
    let terms = square_of_terms(objective, x, &summary.mean_squares) + constant.given_square;
    let stored =
        objective.precision().storage_errors(&summary.mean_squares).map_or(0.0, |errors| {
            square_of_terms(objective, x, &Vec::from_iter(errors.iter().map(|error| error * error)))
        });
    let square = objective.precision().epsilon().powi(2) * terms + stored;
    2.0 * (derivatives(objective, value)[1] * square / summary.rows as f64).sqrt()
}

/// The cost of the model's own form. Its scores are sums in double precision of the raw features, in
/// which the shifts and the intercept cancel. F cannot be recomputed from it any better than that.
fn of_model(objective: &Objective<'_>, point: &Point, squares: &[f64]) -> f64 {
    /// So small a share of F matters to no one, whatever the tolerance.
    const HARMLESS: f64 = 1e-10;
    let Objective { site, summary, .. } = objective;
    let origins = site.data.features().origins();
    let raw = |(j, square): (usize, &f64)| {
        let (shift, scale) = site.conditioning.column(j);
        square + ((origins.of(j) + f64::from(shift)) * f64::from(scale)).powi(2)
    };
    // Without shifts, the errors of single precision are far larger.
    if objective.precision().is_single() && objective.to_device.is_identity() && origins.is_empty()
    {
        return 0.0;
    }
    let squares = Vec::from_iter(squares.iter().enumerate().map(raw));
    let square = f64::EPSILON.powi(2) * square_of_terms(objective, &point.x, &squares);
    let [curvature, slopes] = derivatives(objective, point.value.abs());
    // This is several standard deviations, since the method keeps the points whose errors lower F.
    let scatter = (slopes * square / summary.rows as f64).sqrt() * 2.5;
    curvature * square + if scatter > HARMLESS * point.value { scatter } else { 0.0 }
}

impl<'a> Noises<'a> {
    pub fn new(objective: &'a Objective<'a>, point: &'a Point) -> Self {
        Self::with(objective, point, &objective.summary.mean_squares)
    }

    /// For the columns of a Hessian, its diagonal shows their mean squares with the rows weighted by
    /// their curvature. An outlier whose row is settled then does not count.
    pub fn by_curvature(
        objective: &'a Objective<'a>,
        point: &'a Point,
        hessian: &Hessian<'_>,
    ) -> Self {
        let (columns, diagonal) = (&hessian.block.columns, &hessian.diagonal);
        let (mut squares, bias) = (objective.summary.mean_squares.clone(), diagonal[columns.len()]);
        for (&column, element) in columns.iter().zip(diagonal).filter(|_| bias.is_normal()) {
            squares[column as usize] = element / bias;
        }
        Self::with(objective, point, &squares)
    }

    /// `squares` has the mean square of each element of z.
    fn with(objective: &'a Objective<'a>, point: &'a Point, squares: &[f64]) -> Self {
        let Objective { summary, constant, .. } = objective;
        let (value, rows) = (point.value.abs(), summary.rows as f64);
        let ([curvature, slopes], unit) =
            (derivatives(objective, value), objective.precision().epsilon().powi(2));
        // Kernels add up to m rows in the working precision. If those are sorted, the partial sums
        // grow steadily, and their errors have a variance of about ε² m³ / 64 times a squared term.
        // Such errors average out over the rows. Those of the last steps of a sum do not.
        let short =
            rows.min(objective.precision().arithmetic().longest_sum).powi(2) / (64.0 * rows);
        let variance = unit * slopes * (short + 1.0 / 16.0);
        // Each term of a score is rounded. So are the slopes, even where the scores are zero.
        let terms = square_of_terms(objective, &point.x, squares) + constant.given_square;
        let of_scores =
            unit * (4.0 * curvature * terms + 16.0 * value) + of_model(objective, point, squares);
        let variances = squares.iter().map(|square| variance * square).collect();
        let arithmetic = Noise { objective, point, of_scores, variances, may_align: false };

        // By Cauchy and Schwarz, over the columns of a row and over the rows of a column.
        let storage = objective.precision().storage_errors(squares).map(|mut errors| {
            errors.iter_mut().for_each(|error| *error *= *error);
            let terms = summary.longest_row as f64 * square_of_terms(objective, &point.x, &errors);
            errors.iter_mut().for_each(|square| *square *= slopes);
            Noise {
                objective,
                point,
                of_scores: curvature * terms,
                variances: errors,
                may_align: true,
            }
        });
        Self(arithmetic, storage)
    }

    /// The allowance for each source: for the errors in the scores, and the `cost` of those in the sums.
    pub fn allowances(&self, cost: impl Fn(&Noise<'_>) -> f64) -> [f64; 2] {
        [Some(&self.0), self.1.as_ref()]
            .map(|noise| noise.map_or(0.0, |noise| noise.of_scores + cost(noise)))
    }

    /// About the greatest error in the gradient of a column's weight.
    pub fn deviation(&self, column: usize) -> f64 {
        std::iter::once(&self.0).chain(&self.1).map(|noise| noise.variance(column).sqrt()).sum()
    }
}

impl Noise<'_> {
    /// Of the error in the gradient of a column's weights, in the method's coordinates.
    fn variance(&self, column: usize) -> f64 {
        let (gain, offset) = self.objective.to_device.column(column);
        gain * gain * self.variances[column]
            + offset * offset * self.variances[self.variances.len() - 1]
    }

    /// The cost of the errors in the sums of the penalised columns, where no curvature of the losses is
    /// known. Under L1, an error e can hide a gap of eᵀ(x − x\*). While it is far below λ₁, x is far
    /// nearer to x\* than to zero.
    pub fn on_penalised(&self) -> f64 {
        let (Objective { shape, penalty, .. }, Point { x, value, .. }) =
            (self.objective, self.point);
        let (mut by_lambda, mut most, mut variances) = (0.0, 0f64, vec![0.0; shape.stride()]);
        for (j, variance) in variances[..shape.features].iter_mut().enumerate() {
            let term = penalty.term(j);
            if term.has_strength() {
                *variance = self.variance(j).max(f64::MIN_POSITIVE);
                by_lambda += *variance / (2.0 * term.curvature());
                let share = *variance / term.threshold().powi(2);
                most = if share > most { share } else { most };
            }
        }
        let of_unit = |unit: &[f64]| {
            unit.iter().zip(&variances).map(|(x, variance)| variance * x * x).sum::<f64>()
        };
        let square: f64 = x.chunks(shape.stride()).map(of_unit).sum();
        by_lambda.min(square.sqrt() + value * most)
    }

    /// The cost of the errors in the sums of all columns but the ascending `columns`.
    pub fn outside(&self, columns: &[u32]) -> f64 {
        let Objective { shape, penalty, .. } = self.objective;
        let mut skipped = columns.iter().peekable();
        let deviation = |j: usize| match skipped.next_if_eq(&&(j as u32)) {
            Some(_) => 0.0,
            None => self.variance(j).sqrt(),
        };
        penalty.smooth_gap(&Vec::from_iter((0..shape.features).map(deviation).chain([0.0])))
    }

    /// The cost of the errors in the sums of `columns` and of the biases, by the `inverse` of their
    /// matrix: the sum of the decrements of a few random errors of the expected size.
    pub fn inside(&self, columns: &[u32], inverse: &Resolved) -> f64 {
        let Objective { shape, to_device, penalty, summary, site, .. } = self.objective;
        let (coordinates, units) = (to_device.of_columns(columns), shape.units());
        let decrement = |seed: u64| {
            let elements = columns.iter().map(|&j| j as usize).chain([shape.features]);
            let sizes = elements.map(|j| self.variances[j].sqrt()).cycle();
            let draw =
                |(at, size): (u64, f64)| size * (scramble(seed, at) as i64 as f64 / 2f64.powi(62));
            let mut error =
                Vec::from_iter((0..(units * (columns.len() + 1)) as u64).zip(sizes).map(draw));
            coordinates.pull(&mut error);
            dot(&error, &inverse.solved(&error))
        };
        let at_random = (1..=3).map(decrement).sum::<f64>() / units as f64;
        if !self.may_align {
            return at_random;
        }
        // Rounding may have made a column constant, or several dependent. The matrix then hides them.
        let is_erased =
            |j: usize| summary.magnitudes[j] == 0.0 && site.conditioning.column(j).0 != 0.0;
        let each = || columns.iter().map(|&j| j as usize);
        if !inverse.flat.is_empty()
            || each().any(|j| is_erased(j) && !penalty.term(j).has_strength())
        {
            return f64::INFINITY;
        }
        let by_penalty =
            each().map(|j| self.variance(j) / penalty.term(j).curvature()).sum::<f64>();
        // The worst case, by Cauchy and Schwarz: each row's slope reaches only the columns that it has. The
        // three draws together have four times the expected decrement.
        (columns.len().min(summary.longest_row) as f64 * at_random / 4.0).min(by_penalty)
    }
}
