//! Which start and which kind of step suit a problem. Each choice weighs estimated costs, which come
//! from the shape of the data and never from a clock.

use crate::core::tuning;
use crate::curvature::Costs;
use crate::objective::Objective;
use crate::penalty::Penalty;
use crate::predictor::Shape;
use crate::{Matrix, Result};

/// The whole Hessian is the model while it costs at most this many passes. Around that, it and CG take
/// the same time.
const FULL_PASSES: f64 = 8.0;
/// The same for a [brittle](is_brittle) problem, on which a solve by CG takes hundreds of passes.
const BRITTLE_PASSES: f64 = 200.0;
/// The same for a working set, whose other solver is slower than CG.
const ACTIVE_SET_PASSES: f64 = 30.0;
/// A working set of this order has a matrix in any case, which takes about 20 ms.
const SMALL_WORKING_SET: usize = 1000;
/// The same for sparse columns with several rows for each, on which coordinate descent is fast.
const SMALL_THIN_WORKING_SET: usize = 400;
/// The n × n form is used while it costs at most this many passes, which is what CG takes on such rows.
const ROW_SPACE_PASSES: f64 = 100.0;
/// Dual sweeps are used up to this [`stiffness`]. An epoch gains a digit if it is under 1. From about 10
/// they only make a start, but spare Newton's method its dearest steps.
const STIFFEST: f64 = 250.0;
/// With one score for a row, they are used up to this many bytes. Beyond the caches, one thread that
/// reads rows at random falls behind Newton's method on all threads.
const SWEPT_BYTES: usize = 1 << 26;
/// Above this many parameters, a nonconvex problem has no explicit Hessian.
const INDEFINITE_LIMIT: usize = 1100;

/// Newton's method takes about this many steps in the n × n form, unless the loss is quadratic.
const ROW_SPACE_STEPS: f64 = 15.0;
/// The passes that least squares takes without a Gram matrix of all rows, if it has very many rows to sample.
const SAMPLED_PASSES: f64 = 3.0;
/// The same on a tall, dense table under a smooth penalty.
const USUAL_PASSES: f64 = 10.0;
/// The same on sparse rows, or under a rough penalty.
const SPARSE_PASSES: f64 = 30.0;
/// The same where correlated or dependent columns may call for that matrix in the end.
const HARD_PASSES: f64 = 2000.0;
/// With more rows for each column than this, Hessians and certificates take only some of them.
const ALL_ROWS_PER_COLUMN: usize = 200;
/// Rows are condensed if that leaves a pass at most this share of its cost.
const CONDENSED_SHARE: f64 = 0.3;
/// Columns are screened from this number on. With fewer, a pass costs less than copying some.
const SCREENED_COLUMNS: usize = 400;
/// A copy of some has one to spare for so many rows, within these bounds.
const ROWS_PER_SPARE: usize = 32;
const FEWEST_SPARE: usize = 64;
const MOST_SPARE: usize = 1024;
/// The most entries whose doubles are read from a file only for speed: 256 MB.
const MOST_READ_AGAIN: usize = 1 << 25;

/// What the fits of a job have in common.
#[derive(Clone, Copy)]
pub(crate) struct Job {
    /// The fits that could share a Gram matrix.
    pub fits: usize,
    pub rows: usize,
    pub is_smooth: bool,
    pub is_penalised: bool,
}

/// How least squares is solved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Squares {
    /// As any other loss is.
    Iterated,
    /// From one Gram matrix of all the rows, in double precision.
    Direct,
    /// The same, on the few rows that have that matrix.
    Condensed,
}

pub(crate) fn least_squares(matrix: &Matrix<'_>, job: Job) -> Squares {
    let (costs, columns, fits) = (Costs::of_matrix(matrix), matrix.columns(), job.fits as f64);
    let is_tall = job.rows > ALL_ROWS_PER_COLUMN * columns;
    let iterated = match job.is_smooth {
        _ if job.rows > tuning::AT_ONCE_ROWS && is_tall => SAMPLED_PASSES,
        true if !job.is_penalised || !matrix.is_sparse() && !is_tall => HARD_PASSES,
        true if matrix.is_sparse() => SPARSE_PASSES,
        true => USUAL_PASSES,
        false => SPARSE_PASSES,
    };
    let pass = costs.step(job.rows as f64);
    let factor = if job.is_smooth { costs.hessian_factor(columns) } else { 0.0 };
    let direct = (2.0 * job.rows as f64 * costs.hessian_row(columns) + factor) * costs.row();
    let condensed = (columns * columns) as f64 * Costs::DOUBLE_ENTRY;
    // Few rows have a smaller matrix of their own, and need few of the columns under a rough penalty.
    let is_wide = 2 * job.rows < columns && (job.is_smooth || columns >= SCREENED_COLUMNS);
    if columns >= tuning::LARGEST_MATRIX || is_wide || direct > fits * iterated * pass {
        Squares::Iterated
    } else if job.rows > 2 * columns && condensed <= CONDENSED_SHARE * fits.min(4.0) * pass {
        Squares::Condensed
    } else {
        Squares::Direct
    }
}

/// Whether a job gains more from the doubles of a file than it costs to read and to hold them.
pub(crate) fn repays_reading(matrix: &Matrix<'_>, job: Job, is_least_squares: bool) -> bool {
    let gains =
        is_least_squares && job.fits > 1 || !job.is_smooth && matrix.columns() >= SCREENED_COLUMNS;
    gains && matrix.values().len() <= MOST_READ_AGAIN
}

/// Whether to fit on some of the columns, and show that the others stay at zero. `squares` is the job of
/// least squares, if this is one.
pub(crate) fn suits_screening(objective: &Objective<'_>, squares: Option<Job>) -> bool {
    let Objective { shape, penalty, .. } = objective;
    !penalty.is_smooth()
        && !is_direct(objective, squares)
        && shape.features >= SCREENED_COLUMNS.max(4 * spare_columns(objective))
        && shape.loss().facts().curvature_bound.is_some()
}

/// The least columns that a screened fit copies, beyond those in use.
pub(crate) fn spare_columns(objective: &Objective<'_>) -> usize {
    (objective.summary.rows / ROWS_PER_SPARE).clamp(FEWEST_SPARE, MOST_SPARE)
}

fn is_direct(objective: &Objective<'_>, squares: Option<Job>) -> bool {
    squares
        .is_some_and(|job| least_squares(objective.site.data.features(), job) != Squares::Iterated)
}

/// Readies an objective on the CPU whose doubles are at hand, and turns to them where that is the faster. The
/// n × n form is then exact. Under a rough penalty the gradient alone then proves a fit, and sparse Gram
/// matrices cost no more.
pub(crate) fn prepare(objective: &mut Objective<'_>, squares: Option<Job>) -> Result<()> {
    objective.is_direct = is_direct(objective, squares);
    let Objective { summary, penalty, shape, .. } = &*objective;
    let is_faster = match penalty.is_smooth() {
        true => {
            !summary.sparse && solver(Some(objective)) == Solver::Cg && suits_row_space(objective)
        }
        false => {
            summary.rows < if summary.sparse { ALL_ROWS_PER_COLUMN } else { 2 } * shape.features
        }
    };
    if objective.is_direct || is_faster {
        objective.precision().refine()?;
    }
    Ok(())
}

/// What gives the first candidate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    /// Algorithm 2, on growing samples.
    Samples,
    RowSpace,
    DualSweeps,
    Continuation,
}

/// What minimises the model of a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Solver {
    /// On an explicit matrix: a factor, or under a rough penalty the active-set method.
    Explicit,
    Cg,
    /// For a nonconvex problem: truncated CG on an explicit matrix, or else on products.
    Indefinite,
    MatrixFree,
}

pub(super) fn solver(objective: Option<&Objective<'_>>) -> Solver {
    let Some(objective) = objective else { return Solver::MatrixFree };
    match objective.shape.is_convex() {
        true if objective.is_direct
            || !objective.penalty.is_smooth()
            || affords_matrix(objective, FULL_PASSES) =>
        {
            Solver::Explicit
        }
        true if is_brittle(objective)
            && !suits_row_space(objective)
            && affords_matrix(objective, BRITTLE_PASSES) =>
        {
            Solver::Explicit
        }
        true => Solver::Cg,
        false if objective.shape.dimension() <= INDEFINITE_LIMIT => Solver::Indefinite,
        false => Solver::MatrixFree,
    }
}

/// The start of a convex problem from zero.
pub(super) fn start(objective: &Objective<'_>, solver: Solver) -> Start {
    let Objective { shape, summary, penalty, site, .. } = objective;
    if solver == Solver::Cg && suits_row_space(objective) {
        return Start::RowSpace;
    }
    if is_brittle(objective) {
        return Start::Continuation;
    }
    let can_sweep = solver == Solver::Cg
        && site.store.can_sweep()
        && has_all_rows(objective)
        && constant_columns(objective).is_some();
    if can_sweep
        && suits_sweeps(shape, penalty, (site.data.features(), summary.rows), || {
            row_length(objective)
        })
    {
        Start::DualSweeps
    } else {
        Start::Samples
    }
}

/// Whether dual sweeps make a good start on so many rows of a matrix, whose mean squared length is `row_length`.
pub(crate) fn suits_sweeps(
    shape: &Shape,
    penalty: &Penalty,
    (matrix, rows): (&Matrix<'_>, usize),
    row_length: impl FnOnce() -> f64,
) -> bool {
    // A sweep's steps have no guard against an exponential.
    let Some(curvature) = shape.loss().facts().curvature_bound else { return false };
    // A row at random also takes a cache line here and there, beyond its entries.
    let is_large = shape.units() == 1 && 8 * matrix.values().len() + 128 * rows > SWEPT_BYTES;
    penalty.is_ridge()
        && !is_large
        && curvature * row_length() / (penalty.curvature() * rows as f64) <= STIFFEST
}

/// The columns that the device holds as zeros and an offset, with those offsets, unless it changes the
/// method's parameters in any other way.
pub(super) fn constant_columns(objective: &Objective<'_>) -> Option<Vec<(usize, f64)>> {
    let Objective { shape, summary, to_device, .. } = objective;
    let changed = (0..shape.features).filter(|&j| to_device.column(j) != (1.0, 0.0));
    let constant = |j: usize| {
        (summary.magnitudes[j] == 0.0 && !to_device.intercept).then(|| (j, to_device.column(j).1))
    };
    changed.map(constant).collect()
}

/// Whether an optimum that is a combination of the rows can be found in this process.
fn has_all_rows(objective: &Objective<'_>) -> bool {
    objective.site.group.count() == 1
        && !(0..objective.shape.units()).any(|unit| objective.is_absent(unit))
}

fn suits_row_space(objective: &Objective<'_>) -> bool {
    let (Objective { shape, penalty, .. }, rows) = (objective, objective.summary.rows);
    let steps = if shape.loss().facts().is_quadratic() { 2.0 } else { ROW_SPACE_STEPS };
    let is_cheap = |costs: Costs| {
        costs.row_space(rows as f64, steps) <= ROW_SPACE_PASSES * costs.step(rows as f64)
    };
    (penalty.is_ridge() || penalty.is_none() && !shape.loss().facts().has_tails())
        && rows < shape.features
        && rows * shape.units() <= tuning::LARGEST_MATRIX
        && has_all_rows(objective)
        && is_cheap(Costs::new(objective))
}

/// Whether a step can be searched exactly, from the scores of the rows on the host.
pub(super) fn suits_exact_search(objective: &Objective<'_>) -> bool {
    objective.shape.loss().facts().is_kinked()
        && objective.penalty.is_smooth()
        && objective.site.group.count() == 1
        && !objective.has_card()
}

/// Whether a loss has a kink, beyond which so many rows may lie that some directions have only the
/// curvature of a faint penalty.
pub(super) fn is_brittle(objective: &Objective<'_>) -> bool {
    let Objective { shape, summary, penalty, .. } = objective;
    shape.loss().facts().is_kinked()
        && summary.rows < tuning::ROWS_PER_PARAMETER * shape.features
        && penalty.curvature() > 0.0
        && stiffness(objective) > STIFFEST
}

/// The rows that a sample needs to show each column, unless the penalty holds that. The optimum of a
/// smaller one is far off in the columns that a few rows carry.
pub(super) fn rows_for_rare_columns(objective: &Objective<'_>) -> usize {
    let Objective { shape, summary, penalty, to_device, .. } = objective;
    let rows = |j: usize| {
        let curvature =
            objective.nominal_curvature() * summary.mean_squares[j] * to_device.column(j).0.powi(2);
        let is_loose = curvature > 10.0 * penalty.term(j).curvature();
        if is_loose {
            f64::from(summary.magnitudes[j]).powi(2) / summary.mean_squares[j]
        } else {
            0.0
        }
    };
    (0..shape.features).map(rows).fold(0.0, f64::max) as usize
}

/// The mean squared length of a row.
pub(super) fn row_length(objective: &Objective<'_>) -> f64 {
    (0..objective.shape.features).map(|j| objective.summary.squares.mean_square(j)).sum()
}

/// The most that a mean row's curvature can be, over the penalty's.
pub(super) fn stiffness(objective: &Objective<'_>) -> f64 {
    let penalty = objective.penalty.curvature() * objective.summary.rows as f64;
    objective.nominal_curvature() * row_length(objective) / penalty
}

/// The cost in passes of the least useful Hessian on so many columns, and its order.
fn least_hessian(objective: &Objective<'_>, costs: &Costs, columns: usize) -> (f64, usize) {
    let (rows, order) = (objective.summary.rows as f64, objective.shape.units() * (columns + 1));
    let used = rows.min(tuning::LEAST_HESSIAN_ROWS * order as f64);
    let cost = used * costs.hessian_row(columns) + costs.hessian_factor(columns);
    (cost * costs.row() / costs.step(rows), order)
}

/// Whether the whole Hessian costs at most so many passes.
fn affords_matrix(objective: &Objective<'_>, most: f64) -> bool {
    let (passes, order) =
        least_hessian(objective, &Costs::new(objective), objective.shape.features);
    order <= tuning::LARGEST_MATRIX && passes <= most
}

/// Whether a working set of so many columns gets an explicit matrix, and so an exact step. A small one
/// always does, since coordinate descent is slow where the columns in use are about as many as the rows.
pub(super) fn affords_active_set(
    objective: &Objective<'_>,
    costs: &Costs,
    columns: usize,
    exact: bool,
) -> bool {
    let (passes, order) = least_hessian(objective, costs, columns);
    let is_thin = objective.summary.sparse && objective.summary.rows >= 4 * order;
    let small = if is_thin { SMALL_THIN_WORKING_SET } else { SMALL_WORKING_SET };
    order * objective.shape.units() <= small
        || order <= tuning::LARGEST_MATRIX
            && (exact || objective.is_direct || passes <= ACTIVE_SET_PASSES)
}
