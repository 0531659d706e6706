//! The rules that pick a preconditioner, by its estimated cost.
//!
//! CG starts with a diagonal. Each later preconditioner may cost a multiple of what CG has lost since the
//! last: the steps that a perfect one would have saved. So an easy problem never pays for more, a hard one
//! soon has a strong model, and no size of problem is a cliff.

use std::rc::Rc;

use super::costs::Costs;
use super::diagonal::Diagonal;
use super::heavy_columns::{self, HeavyColumns};
use super::heavy_rows::HeavyRows;
use super::metric::Metric;
use super::per_class::PerClass;
use super::thinning::{Curvatures, diagonals};
use crate::Result;
use crate::backend::card_cg::{CardCg, Preconditioner};
use crate::core::tuning;
use crate::objective::Objective;

/// A block on heavy columns may cost this many times what was lost, since it serves for several solves.
const COLUMNS_EARNING: f64 = 1.6;
/// The same for a model on heavy rows, which serves for one solve and makes each step dearer.
const ROWS_EARNING: f64 = 0.4;
/// Which rows are heavy changes with any step whose gain is mispredicted by this share.
const STALE_ROWS: f64 = 0.05;
/// Heavy rows are tried first if they hold this share of the curvature.
const CONCENTRATED: f64 = 0.25;
/// With this many steps of CG for a digit, a model is doing little better than a diagonal.
const POOR_PACE: f64 = 15.0;
/// The bytes that a preconditioner may hold.
const MODEL_MEMORY: f64 = 3e8;
/// The least rows for each column of a dense block. From fewer, it is far off in its weak directions.
const ROWS_PER_COLUMN: f64 = 3.0;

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

    /// Builds it on a card, for the system that the card holds. Only a diagonal needs no `curvatures`.
    pub fn build_on(
        self,
        card: &mut dyn CardCg,
        objective: &Objective<'_>,
        curvatures: Option<&Curvatures>,
    ) -> Result<()> {
        card.precondition(Preconditioner::Diagonal)?;
        match (self, curvatures) {
            (Self::Columns(count, share), Some(curvatures)) => {
                heavy_columns::add_on_card(card, objective, curvatures, (count, share))
            }
            _ => Ok(()),
        }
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
    /// `None` if a card holds it.
    metric: Option<Rc<dyn Metric>>,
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
                COLUMNS_EARNING * self.lost * (1.0 + self.moved.min(1.0)) >= self.cost
            }
            Kind::Rows(_) => self.moved >= STALE_ROWS || self.lost >= 2.0 * self.cost,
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

    /// The preconditioner for products on so many `rows`, or `None` if it is on the `card`. Without one, there
    /// must be `curvatures`.
    pub fn get(
        &mut self,
        objective: &Objective<'_>,
        (rows, curvatures): (f64, Option<&Curvatures>),
        card: Option<&mut dyn CardCg>,
    ) -> Result<Option<Rc<dyn Metric>>> {
        let least = tuning::LEAST_LOSS * self.costs.step(rows);
        // The one that is held goes before the next is built, to spare memory.
        let (kind, cost) = match (self.held.take(), curvatures) {
            (None, _) => (Kind::RoughDiagonal, 0.0),
            (Some(held), _) if !held.is_due(least) => {
                return Ok(self.held.insert(held).metric.clone());
            }
            (Some(held), Some(curvatures)) if held.cost > 0.0 || held.lost >= least => {
                let lost = held.lost.max(held.cost / COLUMNS_EARNING);
                self.choose(
                    objective,
                    curvatures,
                    lost,
                    card.as_ref().map(|card| card.most_columns()),
                )
            }
            _ => (Kind::Diagonal, 0.0),
        };
        // Heavy rows are worked with on the host alone.
        let metric = match card.filter(|_| !matches!(kind, Kind::Rows(_))) {
            Some(card) => {
                objective.visit(2.0 * rows);
                kind.build_on(card, objective, curvatures).map(|()| None)?
            }
            None => curvatures.map(|curvatures| kind.build(objective, curvatures)).transpose()?,
        };
        self.held = Some(Held { metric: metric.clone(), kind, cost, lost: 0.0, moved: 0.0 });
        Ok(metric)
    }

    /// The best model that a loss has earned and that fits in memory, and its cost. `on_card` has the most
    /// columns that any card has room for.
    fn choose(
        &self,
        objective: &Objective<'_>,
        curvatures: &Curvatures,
        lost: f64,
        on_card: Option<usize>,
    ) -> (Kind, f64) {
        let (costs, available, budget) = (&self.costs, curvatures.count, COLUMNS_EARNING * lost);
        // A sparse row adds so little to a block that all are taken.
        let rows_for = |columns: f64| match objective.summary.sparse {
            true => available,
            false => available.min(ROWS_PER_COLUMN * columns),
        };
        // Such a block is so cheap to build that its solves could come to outweigh the products.
        let is_quick = |columns: f64| {
            !objective.summary.sparse
                || costs.heavy_columns_solve(columns) <= costs.step(objective.summary.rows as f64)
        };
        let columns =
            most(objective.shape.features.min(on_card.unwrap_or(usize::MAX)) as f64, |columns| {
                costs.heavy_columns(columns, rows_for(columns)) <= budget
                    && costs.heavy_columns_memory(columns) <= MODEL_MEMORY
                    && is_quick(columns)
            });
        let rows = most(if objective.site.group.count() == 1 { available } else { 0.0 }, |rows| {
            costs.heavy_rows(rows) <= ROWS_EARNING * lost
                && costs.heavy_rows_memory(rows) <= MODEL_MEMORY
        });
        // A model that does poorly gives the other a try, and from then on the better one is taken.
        let by_rows = || match self.paces {
            [Some(columns), Some(rows)] => rows < columns,
            [_, Some(rows)] => rows <= POOR_PACE,
            [Some(columns), _] if columns > POOR_PACE => true,
            _ if on_card.is_some() && columns > 0.0 => false,
            _ => {
                curvatures.concentration(rows as usize * objective.shape.units().div_ceil(2))
                    >= CONCENTRATED
            }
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
