//! Which start and which kind of step suit a problem. Each choice weighs estimated costs, which come
//! from the shape of the data and never from a clock.

use crate::core::tuning;
use crate::curvature::Costs;
use crate::loss::Convexity;
use crate::objective::{Objective, Summary};

/// The whole Hessian is the model while it costs at most this many passes. Around that, it and CG take
/// the same time.
const FULL_PASSES: f64 = 8.0;
/// The same for a [brittle](is_brittle) problem, on which a solve by CG takes hundreds of passes.
const BRITTLE_PASSES: f64 = 200.0;
/// The same for a working set, whose other solver is slower than CG.
const ACTIVE_SET_PASSES: f64 = 30.0;
/// A working set of this order has a matrix in any case, which takes about 20 ms.
const SMALL_WORKING_SET: usize = 1000;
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
        true if !objective.penalty.is_smooth() || affords_matrix(objective, FULL_PASSES) => {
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
    let Objective { shape, summary, penalty, site, to_device, .. } = objective;
    if solver == Solver::Cg && suits_row_space(objective) {
        return Start::RowSpace;
    }
    if is_brittle(objective) {
        return Start::Continuation;
    }
    // A sweep's steps have no guard against an exponential.
    let can_sweep = site.store.can_sweep()
        && to_device.is_identity()
        && shape.loss().facts().curvature_bound.is_some();
    // A row at random also takes a cache line here and there, beyond its entries.
    let bytes = 8 * site.data.features().values().len() + 128 * summary.rows;
    let is_large = shape.units() == 1 && bytes > SWEPT_BYTES;
    let suits = solver == Solver::Cg && penalty.is_ridge() && has_all_rows(objective);
    if suits && can_sweep && !is_large && stiffness(objective) <= STIFFEST {
        Start::DualSweeps
    } else {
        Start::Samples
    }
}

/// Whether an optimum that is a combination of the rows can be found in this process.
fn has_all_rows(objective: &Objective<'_>) -> bool {
    objective.site.group.count() == 1
        && !(0..objective.shape.units()).any(|unit| objective.is_absent(unit))
}

fn suits_row_space(objective: &Objective<'_>) -> bool {
    let Objective { shape, summary: Summary { rows, .. }, penalty, .. } = objective;
    let is_cheap =
        |costs: Costs| costs.row_space(*rows as f64) <= ROW_SPACE_PASSES * costs.step(*rows as f64);
    (penalty.is_ridge() || penalty.is_none() && !shape.loss().facts().has_tails())
        && *rows < shape.features
        && rows * shape.units() <= tuning::LARGEST_MATRIX
        && has_all_rows(objective)
        && is_cheap(Costs::new(objective))
}

/// Whether a loss has a kink, beyond which so many rows may lie that some directions have only the
/// curvature of a faint penalty.
fn is_brittle(objective: &Objective<'_>) -> bool {
    let Objective { shape, summary, penalty, .. } = objective;
    shape.loss().facts().convexity == Convexity::Kinked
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
    order * objective.shape.units() <= SMALL_WORKING_SET
        || order <= tuning::LARGEST_MATRIX && (exact || passes <= ACTIVE_SET_PASSES)
}
