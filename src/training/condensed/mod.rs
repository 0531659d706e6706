//! Least squares on a few rows that stand for many.
//!
//! The loss depends on the rows only through the Gram matrix of a constant, the features and the target. So
//! any rows with that matrix give the same F at every point, and two more than the features are enough. One
//! pass finds them for all the targets and folds of a job. The method then fits them as it would any data.

mod moments;
mod root;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use faer::Mat;
use moments::Augmented;
use root::Root;

use super::Training;
use super::course::Course;
use crate::core::group::Alone;
use crate::core::memo::Memo;
use crate::core::outer_products::mirrored;
use crate::optim::Stage;
use crate::{Dataset, Fit, Iteration, Matrix, Options, Resident, Result, Sample, Status, Work};

/// The condensed rows are fitted to this share of the tolerance. The rest is left for their error.
const SHARE_OF_TOLERANCE: f64 = 0.8;
/// A generous bound on the rounding of a score, as a share of the sizes of its terms.
const ROUNDING: f64 = 16.0 * f64::EPSILON;

/// Rows that have the same mean loss as some others, for any weights.
pub(crate) struct Condensed {
    pub data: Dataset<'static>,
    /// The number and the total weight of those others.
    rows: usize,
    weight: f64,
    /// The most by which the two means differ, as a share of either.
    error: f64,
    /// The root mean square of each feature as it was given, if some are nearly dependent; else empty.
    sizes: Arc<[f64]>,
    /// Its share of what it took to find them.
    work: Work,
    seconds: f64,
    memo: Arc<Memo>,
}

/// For each set of at most 64, the condensed rows for each of the `targets`. It is empty for a set whose
/// numbers are too large or too small to be squared.
pub(super) fn condense(
    resident: &Resident<'_>,
    targets: &[&[f64]],
    sets: &[Sample],
) -> Result<Vec<Vec<Arc<Condensed>>>> {
    let (Resident { data, conditioning, device, .. }, started) = (resident, Instant::now());
    let (exact, workers) = (data.features().exact()?, device.workers);
    let augmented = Augmented { data, exact, conditioning, targets, workers };
    let (masks, atoms): (Vec<u64>, Vec<Sample>) =
        atoms(sets, data.features().rows()).into_iter().unzip();
    let grams = workers.map(Vec::from_iter(&atoms), |rows| augmented.gram(rows));
    let of_set = |(at, rows): (usize, &Sample)| {
        let mut own =
            masks.iter().zip(&grams).filter(|(mask, _)| *mask >> at & 1 == 1).map(|(_, gram)| gram);
        let first = own.next()?.clone();
        of_gram(&augmented, rows, mirrored(own.fold(first, |total: Mat<f64>, gram| total + gram)))
    };
    let found = workers.map(Vec::from_iter(sets.iter().enumerate()), of_set);
    let seconds = started.elapsed().as_secs_f64() / (sets.len() * targets.len()) as f64;
    let timed = |each: Option<Vec<Condensed>>| {
        each.into_iter().flatten().map(|one| Arc::new(Condensed { seconds, ..one })).collect()
    };
    Ok(found.into_iter().map(timed).collect())
}

/// The condensed form of some rows for each target, given their Gram matrix.
fn of_gram(augmented: &Augmented<'_>, rows: &Sample, gram: Mat<f64>) -> Option<Vec<Condensed>> {
    let (features, weight) = (augmented.data.features(), gram[(0, 0)]);
    // A square that has underflowed leaves a sum that has not.
    let is_sound =
        |j: usize| gram[(j, j)].is_finite() && (gram[(j, j)] > 1e-200 || gram[(j, 0)] == 0.0);
    (weight > 1e-15 && (0..gram.nrows()).all(is_sound)).then_some(())?;
    let size = |j: usize| {
        let (shift, scale) = augmented.conditioning.column(j);
        (gram[(1 + j, 1 + j)] / weight).sqrt() / f64::from(scale)
            + (features.origins().of(j) + f64::from(shift)).abs()
    };
    let sizes = Arc::from_iter((0..features.columns()).map(size));
    let root = root::root(gram, 1 + features.columns(), |replacements, replaced| {
        augmented.products(rows, replacements, replaced)
    })?;
    let (sizes, share, memo) = (
        if root.passes > 0 { sizes } else { Arc::default() },
        1.0 / augmented.targets.len() as f64,
        Arc::<Memo>::default(),
    );
    let work = Work {
        passes: share,
        hessian_passes: share * (1 + root.passes) as f64,
        gradient_evaluations: share,
    };
    let one = |data| Condensed {
        data,
        rows: rows.len(),
        weight,
        error: root.error,
        sizes: sizes.clone(),
        work,
        seconds: 0.0,
        memo: memo.clone(),
    };
    Some(stand_ins(augmented, &root).ok()?.into_iter().map(one).collect())
}

/// Parts that the sets are unions of, each with a bit for the sets that have it. Folds have few such parts
/// that do not overlap, so their Gram matrices take one pass. Other sets are their own parts.
fn atoms(sets: &[Sample], rows: usize) -> Vec<(u64, Sample)> {
    let mut atoms = BTreeMap::<u64, Vec<u32>>::new();
    if sets.len() > 1 {
        let mut masks = vec![0u64; rows];
        sets.iter()
            .enumerate()
            .for_each(|(at, set)| set.iter().for_each(|row| masks[row] |= 1 << at));
        let mut first = 0;
        for run in masks.chunk_by(|a, b| a == b) {
            atoms.entry(run[0]).or_default().extend(first..first + run.len() as u32);
            first += run.len() as u32;
        }
        atoms.remove(&0);
    }
    match (1..=sets.len() + 1).contains(&atoms.len()) {
        true => {
            atoms.into_iter().map(|(mask, rows)| (mask, Sample::from_ascending(rows))).collect()
        }
        false => sets.iter().enumerate().map(|(at, set)| (1 << at, set.clone())).collect(),
    }
}

/// For each target, rows of equal weight that have the means and the covariances of a root.
fn stand_ins(
    augmented: &Augmented<'_>,
    Root { rows: root, residuals, .. }: &Root,
) -> Result<Vec<Dataset<'static>>> {
    let (Augmented { data, conditioning, .. }, count) = (augmented, root.nrows() + 1);
    let (features, side) = (data.features().columns(), (count as f64).sqrt());
    // The root's first row has the means. A reflection that takes the last axis to the diagonal spreads its
    // other rows, and that of the residual, over one row more, so that they add up to zero.
    let spread = |j: usize, residual: f64| {
        let (mean, below) = (root[(0, j)] / root[(0, 0)], &root.col_as_slice(j)[1..]);
        let is_constant =
            root.get(1.., j).norm_l2().hypot(residual) <= 64.0 * f64::EPSILON * root[(0, j)].abs();
        let gain = if is_constant { 0.0 } else { side / root[(0, 0)] };
        let sum = below.iter().sum::<f64>() + residual;
        let shifted = below
            .iter()
            .copied()
            .chain([residual])
            .map(move |part| part - sum / (side * side - side));
        shifted.chain([sum / side]).map(move |deviation| mean + gain * deviation)
    };
    let mut values = vec![0.0; count * features];
    for j in 0..features {
        let (shift, scale) = conditioning.column(j);
        let column = values[j..].iter_mut().step_by(features).zip(spread(1 + j, 0.0));
        column.for_each(|(out, value)| *out = value / f64::from(scale) + f64::from(shift));
    }
    let all = Vec::from_iter(0..features as u32);
    let matrix = data.features().lend_columns(&all, Matrix::from_doubles(None, values, features)?);
    let of_target = |(k, &residual): (usize, &f64)| {
        let mut small =
            Dataset::regression(matrix.clone(), spread(1 + features + k, residual).collect())?;
        small.schema = data.schema.clone();
        Ok(small)
    };
    residuals.iter().enumerate().map(of_target).collect()
}

impl Condensed {
    /// Makes the report of a fit to these rows one of the rows that they stand for. `is_first` charges it
    /// with finding them. Its gap is relative to at least `least_scale`.
    fn restate(&self, Fit { report, model, .. }: &mut Fit, least_scale: f64, is_first: bool) {
        let (share, charge) =
            (self.data.features().rows() as f64 / self.rows as f64, f64::from(is_first));
        let work = |own: Work| Work::default().plus(self.work, charge).plus(own, share);
        // Along a dependence, the slope of F is the rounding of the columns, and that of these rows differs.
        let terms: f64 = self
            .sizes
            .iter()
            .zip(model.parameters())
            .map(|(size, weight)| size * weight.abs())
            .sum();
        let rounding = ROUNDING * terms * (2.0 * report.objective / self.rows as f64).sqrt();
        let of_rounding = rounding / report.objective.max(least_scale).max(f64::MIN_POSITIVE);
        // The error moves the gradient, so it adds to the root of a gap.
        let widened = |gap: f64| (gap.sqrt() + self.error).powi(2) + of_rounding;
        for at in &mut report.trace {
            let (seconds, gap) = (at.seconds + charge * self.seconds, at.gap.map(widened));
            let (sample_size, curvature_sample_size) = (self.rows, self.rows);
            *at = Iteration {
                seconds,
                work: work(at.work),
                gap,
                sample_size,
                curvature_sample_size,
                ..*at
            };
        }
        report.seconds += charge * self.seconds;
        (report.work, report.gap) = (work(report.work), report.gap.map(widened));
        report.route.insert(0, Stage::Condensed.name());
    }
}

impl Training<'_> {
    /// Fits the steps of a course to condensed rows, up to any that rounding stops. The rows themselves may
    /// yet allow that one.
    pub(super) fn fit_condensed(
        &self,
        condensed: &Condensed,
        course: &mut Course<'_>,
    ) -> Result<()> {
        let tolerance = SHARE_OF_TOLERANCE * self.options.tolerance;
        let is_close = tolerance.sqrt() + condensed.error <= self.options.tolerance.sqrt();
        if !is_close {
            return Ok(());
        }
        let resident = self.resident.stand_in(&condensed.data)?;
        let small = Training {
            resident: &resident,
            rows: None,
            penalties: self.penalties.for_total_weight(condensed.weight),
            options: Options { tolerance, ..self.options.clone() },
            memo: Some(condensed.memo.clone()),
            ..self.clone()
        };
        let mut objective = small.objective(&resident.home, &Alone)?;
        objective.is_direct = true;
        objective.precision().refine()?;
        let (mut x, mut is_first) = (small.start_point(&objective)?, true);
        while let Some(step) = course.next_step() {
            let mut fit =
                small.fit_step((&mut objective, &resident.home), &mut x, step, course.observer)?;
            condensed.restate(&mut fit, objective.least_scale(), std::mem::take(&mut is_first));
            let is_in_doubt = fit.report.status == Status::Converged
                && fit.report.gap > Some(self.options.tolerance);
            if fit.report.status == Status::PrecisionLimit || is_in_doubt {
                break;
            }
            course.deliver(fit);
        }
        Ok(())
    }
}
