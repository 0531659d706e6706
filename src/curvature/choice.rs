//! The rules that pick a model, by its estimated cost.
//!
//! The whole Hessian is used where it costs a few passes. Elsewhere CG starts with a diagonal, and
//! each new preconditioner may cost a multiple of what CG has lost since the last. So an easy problem
//! never pays for more, a hard one soon has a strong model, and no size of problem is a cliff.

use std::rc::Rc;

use super::costs::Costs;
use super::diagonal::Diagonal;
use super::heavy_columns::HeavyColumns;
use super::heavy_rows::HeavyRows;
use super::metric::Metric;
use super::per_class::PerClass;
use super::thinning::{Curvatures, diagonals};
use crate::Result;
use crate::core::tuning;
use crate::core::vector::sum_of;
use crate::objective::Objective;

/// Whether the whole Hessian is the model to use.
pub(crate) fn suits_full_hessian(objective: &Objective<'_>, costs: &Costs) -> bool {
    let (shape, rows) = (&objective.shape, objective.summary.rows as f64);
    if !shape.is_convex() {
        return !shape.problem.is_network() && shape.dimension() <= tuning::INDEFINITE_LIMIT;
    }
    let used = rows.min(tuning::HESSIAN_ROWS.0 * shape.dimension() as f64);
    let cost = used * costs.hessian_row(shape.features) + costs.hessian_factor(shape.features);
    shape.dimension() <= tuning::LARGEST_MATRIX
        && cost * costs.row() <= tuning::FULL_PASSES * costs.step(rows)
}

/// Whether to solve a convex problem in the n × n form first.
pub(crate) fn suits_row_space(objective: &Objective<'_>, costs: &Costs) -> bool {
    let (units, rows) = (objective.shape.units(), objective.summary.rows);
    objective.penalty.lambda > 0.0
        && objective.site.group.count() == 1
        && !(0..units).any(|unit| objective.is_absent(unit))
        && rows < objective.shape.features
        && rows * units <= tuning::LARGEST_MATRIX
        && costs.row_space(rows as f64) <= tuning::ROW_SPACE_PASSES * costs.step(rows as f64)
}

/// A preconditioner for CG, with a block for each class.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    /// From a few rows: an easy problem needs no more.
    RoughDiagonal,
    Diagonal,
    /// With their number, and the share of the rows to take.
    Columns(usize, f64),
    Rows(usize),
}

impl Kind {
    pub fn build(
        self,
        objective: &Objective<'_>,
        curvatures: &Curvatures,
    ) -> Result<Rc<dyn Metric>> {
        fn whole<M: Metric + Send + Sync + 'static>(
            objective: &Objective<'_>,
            models: Vec<M>,
        ) -> Rc<dyn Metric> {
            Rc::new(PerClass::new(objective, models))
        }
        Ok(match self {
            Self::RoughDiagonal => {
                let rows =
                    curvatures.fewer((curvatures.count / 8.0).max(tuning::DIAGONAL_ROWS as f64));
                let missed = objective.nominal_curvature() / objective.summary.rows as f64;
                whole(
                    objective,
                    Diagonal::of_each_score(
                        objective,
                        &diagonals(&rows),
                        [missed, curvatures.damping],
                    )?,
                )
            }
            Self::Diagonal => whole(
                objective,
                Diagonal::of_each_score(
                    objective,
                    &diagonals(&curvatures.rows),
                    [0.0, curvatures.damping],
                )?,
            ),
            Self::Columns(count, share) => {
                whole(objective, HeavyColumns::of_each_score(objective, curvatures, count, share)?)
            }
            Self::Rows(count) => {
                whole(objective, HeavyRows::of_each_score(objective, curvatures, count)?)
            }
        })
    }
}

/// Keeps a preconditioner while it serves, and then builds the best one that has been earned.
pub(crate) struct Preconditioners {
    costs: Costs,
    held: Option<Held>,
    /// The steps that CG took for each digit, with the latest model on columns and that on rows.
    paces: [Option<f64>; 2],
}

struct Held {
    metric: Rc<dyn Metric>,
    kind: Kind,
    /// Beyond that of a diagonal.
    cost: f64,
    /// The cost of the steps since that a perfect preconditioner would have saved.
    lost: f64,
    /// How far the curvature has changed since, by the sum of the Newton models' relative errors.
    moved: f64,
}

impl Held {
    /// `least` is the loss below which nothing but a diagonal is worth building.
    fn is_due(&self, least: f64) -> bool {
        match self.kind {
            Kind::RoughDiagonal | Kind::Diagonal => {
                self.lost >= least || self.moved >= tuning::STALE
            }
            Kind::Columns(..) => {
                tuning::COLUMNS_EARNING * self.lost * (1.0 + self.moved.min(1.0)) >= self.cost
            }
            Kind::Rows(_) => self.moved >= tuning::STALE_ROWS || self.lost >= 2.0 * self.cost,
        }
    }
}

impl Preconditioners {
    pub fn new(costs: Costs) -> Self {
        Self { costs, held: None, paces: [None; 2] }
    }

    /// Takes note of a solve that took so many steps on so many rows for a `reduction` of its
    /// residual, and of its model's error.
    pub fn note(&mut self, (steps, rows, reduction): (usize, f64, f64), mismatch: f64) {
        let Some(held) = &mut self.held else { return };
        held.lost += steps.saturating_sub(tuning::FAIR_STEPS) as f64 * self.costs.step(rows);
        held.moved += mismatch;
        let pace = Some(steps as f64 / (-reduction.log10()).max(0.3));
        match held.kind {
            Kind::Columns(..) => self.paces[0] = pace,
            Kind::Rows(_) => self.paces[1] = pace,
            Kind::RoughDiagonal | Kind::Diagonal => {}
        }
    }

    /// The preconditioner for these curvatures.
    pub fn get(
        &mut self,
        objective: &Objective<'_>,
        curvatures: &Curvatures,
    ) -> Result<Rc<dyn Metric>> {
        let least = tuning::LEAST_LOSS * self.costs.step(curvatures.count);
        // The one that is held goes before the next is built, to spare memory.
        let (kind, cost) = match self.held.take() {
            None => (Kind::RoughDiagonal, 0.0),
            Some(held) if !held.is_due(least) => return Ok(self.held.insert(held).metric.clone()),
            Some(held) if held.cost == 0.0 && held.lost < least => (Kind::Diagonal, 0.0),
            Some(held) => self.choose(
                objective,
                curvatures,
                held.lost.max(held.cost / tuning::COLUMNS_EARNING),
            ),
        };
        let metric = kind.build(objective, curvatures)?;
        self.held = Some(Held { metric: metric.clone(), kind, cost, lost: 0.0, moved: 0.0 });
        Ok(metric)
    }

    /// The best model that a loss has earned and that fits in memory, and its cost.
    fn choose(&self, objective: &Objective<'_>, curvatures: &Curvatures, lost: f64) -> (Kind, f64) {
        let (costs, available, budget) =
            (&self.costs, curvatures.count, tuning::COLUMNS_EARNING * lost);
        // A sparse row adds so little to a block that all are taken.
        let rows_for = |columns: f64| match objective.summary.sparse {
            true => available,
            false => available.min(tuning::ROWS_PER_COLUMN * columns),
        };
        let columns = most(objective.shape.features as f64, |columns| {
            costs.heavy_columns(columns, rows_for(columns)) <= budget
                && costs.heavy_columns_memory(columns) <= tuning::MODEL_MEMORY
        });
        let rows = most(if objective.site.group.count() == 1 { available } else { 0.0 }, |rows| {
            costs.heavy_rows(rows) <= tuning::ROWS_EARNING * lost
                && costs.heavy_rows_memory(rows) <= tuning::MODEL_MEMORY
        });
        // A model that does poorly gives the other a try, and from then on the better one is taken.
        let by_rows = || match self.paces {
            [Some(columns), Some(rows)] => rows < columns,
            [_, Some(rows)] => rows <= tuning::POOR_PACE,
            [Some(columns), _] if columns > tuning::POOR_PACE => true,
            _ => suits_rows(objective, curvatures, rows as usize),
        };
        if rows > 0.0 && by_rows() {
            return (Kind::Rows(rows as usize), costs.heavy_rows(rows));
        }
        if columns == 0.0 {
            return (Kind::Diagonal, 0.0);
        }
        // What the columns leave of the budget buys more rows for them.
        let rows = most(available, |rows| costs.heavy_columns(columns, rows) <= budget)
            .max(rows_for(columns));
        (Kind::Columns(columns as usize, rows / available), costs.heavy_columns(columns, rows))
    }
}

/// The greatest whole number up to `limit` that `fits`, or zero. All smaller ones must fit too.
fn most(limit: f64, fits: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (0.0, limit.floor() + 1.0);
    while high - low > 1.0 {
        let middle = f64::midpoint(low, high).floor();
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}

/// A first guess at whether so many heavy rows are the better model. They must hold a good share of
/// the curvature. And the Hessian differs from the penalty's in no more directions than there are rows,
/// or columns, whose curvature rivals it: if the columns are far fewer, they are the side to model.
fn suits_rows(objective: &Objective<'_>, curvatures: &Curvatures, count: usize) -> bool {
    if curvatures.concentration(count * objective.shape.units().div_ceil(2)) < tuning::CONCENTRATED
    {
        return false;
    }
    let Objective { shape, summary, penalty, to_device, .. } = objective;
    let square = |j: usize| summary.mean_squares[j] * to_device.column(j).0.powi(2);
    let (squares, rows) =
        (Vec::from_iter((0..shape.features).map(square)), diagonals(&curvatures.rows));
    let (own, units, held) =
        (&rows.weighted.coefficients, shape.units() as f64, penalty.curvature(0).max(1e-300));
    let rivals =
        |sizes: &[f64], scale: f64| sum_of(sizes, |size| scale * size / (scale * size + held));
    let columns = rivals(&squares, rows.share * sum_of(own, |a| a) / units);
    rivals(own, rows.share * sum_of(&squares, |square| square)) / units
        < tuning::ROWS_FAVOUR * columns
}
