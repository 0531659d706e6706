//! Steps from an explicit Hessian, which is estimated from some of the rows and kept while it serves.
//!
//! The matrix is both model and norm, so the scales of the features do not matter and a step costs one
//! pass. Under a smooth penalty it covers all columns, and is factored. Under a rough one it covers a
//! working set.

use super::active_set::ActiveSet;
use super::coordinate::{self, Effort};
use super::modeller::{Given, Modeller};
use super::working_set::WorkingSet;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning::{self, LEAST_HESSIAN_ROWS};
use crate::core::vector::{plus_scaled, scaled};
use crate::curvature::hessian::{Added, Lean, all_columns, definite_kind};
use crate::curvature::{Costs, Hessian, Metric, Secants};
use crate::objective::{Block, Objective, Rows};
use crate::optim::meter::Meter;
use crate::optim::report::Stage;
use crate::optim::route;
use crate::optim::search::Damping;
use crate::optim::subproblem::{Direction, Quadratic, Step};
use crate::{Result, Sample};

/// A Hessian takes the rows that cost this many gradients, within the bounds that follow. By trial.
const AFFORDABLE: f64 = 1.5;
/// A Hessian from m rows shrinks the gap by about d/m in a step. So more than this many rows for each
/// parameter are of little use, unless they are under this share of the rows, and so cost little.
const MOST_HESSIAN_ROWS: f64 = 200.0;
const LEAST_USEFUL_SHARE: f64 = 1.0 / 64.0;
/// A Hessian that never changes takes all rows if that costs at most this many gradients, since one step
/// then ends the fit.
const AT_ONCE_GRADIENTS: f64 = 6.0;
/// A step that leaves more than this share of the decrement calls for a new Hessian.
const SLOW: f64 = 0.03;
/// But a Hessian is kept until the gradients it has served cost this share of a new one. By trial.
const AMORTISED: f64 = 0.4;

pub(super) struct Explicit<'o> {
    objective: &'o Objective<'o>,
    costs: Costs,
    is_exact: bool,
    /// Multiplies a Hessian's rows. It doubles whenever one serves badly on all the terms.
    effort: f64,
    held: Option<Held<'o>>,
    sample_size: usize,
    /// How far the last step's gain was from the prediction, as a share of it.
    mismatch: f64,
    random: Random,
}

struct Held<'o> {
    solver: Solver<'o>,
    /// The number of its columns, and the size of the gradient's sample when it was formed.
    columns: usize,
    formed_on: usize,
    /// Terms whose gradients were evaluated since.
    served: usize,
    /// The decrement before the last step.
    decrement: f64,
    /// Whether a step was rejected.
    failed: bool,
}

enum Solver<'o> {
    Factor(Secants<Box<dyn Metric>>),
    ActiveSet(Box<ActiveSet<'o>>),
}

impl Solver<'_> {
    fn solve(&self, at: &Point) -> Result<Direction> {
        match self {
            Self::Factor(metric) => {
                Ok(Direction::of_newton(scaled(-1.0, &metric.solved(&at.gradient)), &at.gradient))
            }
            Self::ActiveSet(active_set) => active_set.solve(at),
        }
    }
}

impl<'o> Explicit<'o> {
    /// With `is_exact`, every Hessian is from all the rows.
    pub fn new(objective: &'o Objective<'o>, is_exact: bool, random: Random) -> Self {
        let costs = Costs::new(objective);
        Self {
            objective,
            costs,
            is_exact,
            effort: 1.0,
            held: None,
            sample_size: 0,
            mismatch: 1.0,
            random,
        }
    }

    /// Whether the losses are quadratic, and few enough for one exact Hessian to be the quickest way.
    fn is_solved_at_once(&self, columns: usize) -> bool {
        let Objective { shape, summary, is_direct, .. } = self.objective;
        *is_direct
            || shape.loss().facts().is_quadratic()
                && self.costs.hessian_row(columns) <= AT_ONCE_GRADIENTS
                && summary.rows <= tuning::AT_ONCE_ROWS
    }

    /// For a Hessian on so many columns, the terms to look at and how many of them to add up. The dearer
    /// an outer product is, the more it pays to choose.
    fn sizes(&self, at: &Point, columns: usize) -> (usize, usize) {
        if self.is_exact || self.is_solved_at_once(columns) {
            return (at.sample.len(), at.sample.len());
        }
        let (size, per_row) = (at.sample.len() as f64, self.costs.hessian_row(columns));
        let order = (self.objective.shape.units() * (columns + 1)) as f64;
        let useful = (MOST_HESSIAN_ROWS * order).max(LEAST_USEFUL_SHARE * size);
        let budget =
            self.effort * (AFFORDABLE * size / per_row).min(useful).max(LEAST_HESSIAN_ROWS * order);
        let candidates = self.effort * budget * per_row / 2.0;
        let candidates = if 2.0 * candidates > size { size } else { candidates };
        (candidates as usize, budget.min(size) as usize)
    }

    /// Whether to go on with the Hessian that is held, which gives `decrement` at this point.
    fn still_serves(&self, held: &Held<'_>, at: &Point, decrement: f64, tolerance: f64) -> bool {
        let ((candidates, budget), size) = (self.sizes(at, held.columns), at.sample.len());
        let cost = candidates as f64
            + budget as f64 * self.costs.hessian_row(held.columns)
            + self.costs.hessian_factor(held.columns);
        let contraction = decrement / held.decrement;
        // At this rate, the fit would end before a new Hessian had been paid for.
        let ends_sooner = contraction < 0.5
            && decrement * contraction.powf(cost / size as f64) < 0.1 * tolerance * at.value;
        let is_unpaid = ((held.served + size) as f64) < AMORTISED * cost
            && !(self.is_exact && contraction > 0.5);
        // The active-set method factors anew for each step, so a kept matrix saves it little.
        let is_free = matches!(held.solver, Solver::Factor(_));
        let is_good = held.formed_on == size && (contraction <= SLOW || is_free && ends_sooner);
        !held.failed && (is_good || is_free && is_unpaid)
    }

    fn renew(&mut self, at: &Point, columns: &[u32], damping: Damping) -> Result<Direction> {
        let (objective, (candidates, budget)) = (self.objective, self.sizes(at, columns.len()));
        let sample =
            at.sample.select(&Sample::stratified(at.sample.len(), candidates, &mut self.random));
        let terms = objective.summary.rows as f64;
        let added = Added {
            // A rare feature may have one row that the sample missed.
            missed: objective.nominal_curvature() * (1.0 / sample.len() as f64 - 1.0 / terms),
            damping: if objective.penalty.is_smooth() {
                0.0
            } else {
                damping.level * terms / at.sample.len() as f64
            },
        };
        let hessian = Hessian::estimate(
            objective,
            &at.x,
            &sample,
            (columns, definite_kind(objective)),
            (budget, added),
        )?;
        self.sample_size = sample.len();
        self.hold(at, hessian)
    }

    fn hold(&mut self, at: &Point, hessian: Hessian<'o>) -> Result<Direction> {
        let (objective, columns) = (self.objective, hessian.block.columns.len());
        if objective.is_on_path()
            && !objective.is_direct
            && at.sample.len() == objective.summary.rows
        {
            hessian.keep();
        }
        let solver = match objective.penalty.is_smooth() {
            true => Solver::Factor(Secants::new(hessian.for_steps(at)?)),
            false => Solver::ActiveSet(ActiveSet::new(objective, hessian, self.is_exact).into()),
        };
        let direction = solver.solve(at)?;
        self.held = Some(Held {
            solver,
            columns,
            formed_on: at.sample.len(),
            served: 0,
            decrement: direction.decrement(),
            failed: false,
        });
        Ok(direction)
    }
}

impl Modeller for Explicit<'_> {
    fn first_sample(&self, dimension: usize) -> usize {
        match self.is_solved_at_once(self.objective.shape.features) {
            true => self.objective.summary.rows,
            false => tuning::ROWS_PER_PARAMETER * dimension,
        }
    }

    fn sample_size(&self) -> usize {
        self.sample_size
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        given: Given<'_>,
    ) -> Result<Quadratic<'a>> {
        let (objective, Given { forecast, damping, radius }) = (self.objective, given);
        let mut effort = self.effort;
        if let Some(held) = &self.held {
            // A working set that has only grown is no fault of the matrix.
            if held.formed_on == objective.summary.rows && (held.failed || forecast.is_some()) {
                effort = (2.0 * effort).min(held.formed_on as f64);
            }
            let serves = |next: &Direction| {
                self.still_serves(held, at, next.decrement(), meter.options.tolerance)
            };
            if let Some(direction) = forecast.filter(serves) {
                return Ok(Quadratic::Newton(direction));
            }
        }
        (self.held, self.effort, *radius) = (None, effort, f64::INFINITY);
        let set = (!objective.penalty.is_smooth()).then(|| WorkingSet::new(objective, at));
        let (columns, needed) = set
            .map_or_else(|| (all_columns(objective), Vec::new()), |set| (set.columns, set.needed));
        if !meter.is_rough()
            || route::affords_active_set(objective, &self.costs, columns.len(), self.is_exact)
        {
            meter.enter(if meter.is_rough() { Stage::ActiveSet } else { Stage::Factor });
            // The first step of a fit on a path takes the last matrix of the fit before.
            let is_first = self.sample_size == 0 && !self.is_exact;
            return match is_first.then(|| Hessian::recall(objective, &needed)).flatten() {
                Some(hessian) => {
                    self.sample_size = at.sample.len();
                    self.hold(at, hessian)
                }
                None => self.renew(at, &columns, damping),
            }
            .map(Quadratic::Newton);
        }
        meter.enter(Stage::CoordinateDescent);
        let (rows, _) =
            objective.by_rows().survey(&at.x, &at.sample, definite_kind(objective), None)?;
        self.sample_size = at.sample.len();
        let block = Block::new(&objective.shape, &columns);
        let effort = Effort::for_a_step(self.mismatch, meter.options.tolerance * at.value);
        coordinate::solve(meter, objective, (at, &block), (&rows, damping), effort)
            .map(Quadratic::Newton)
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        self.mismatch = step.map_or(1.0, |step| (step.gain / step.proposal.predicted - 1.0).abs());
        let Some(held) = &mut self.held else { return };
        held.failed = step.is_none_or(|step| step.rejected.is_some());
        let Some(Step { point, proposal, .. }) = step else { return };
        (held.served, held.decrement) = (held.served + from.sample.len(), 2.0 * proposal.predicted);
        let (step, change) = (
            plus_scaled(&point.x, -1.0, &from.x),
            plus_scaled(&point.gradient, -1.0, &from.gradient),
        );
        match &mut held.solver {
            Solver::Factor(metric) => metric.update(step, change),
            Solver::ActiveSet(active_set) => active_set.update(&step, &change),
        }
    }

    fn forecast(&self, at: &Point) -> Result<Option<Direction>> {
        let covers = |held: &&Held<'_>| match &held.solver {
            Solver::Factor(_) => true,
            Solver::ActiveSet(active_set) => {
                let (set, columns) =
                    (WorkingSet::new(self.objective, at), &active_set.hessian.block.columns);
                set.is_complete && set.needed.iter().all(|j| columns.binary_search(j).is_ok())
            }
        };
        self.held.as_ref().filter(covers).map(|held| held.solver.solve(at)).transpose()
    }

    fn forget(&mut self) {
        self.held = None;
    }
}

/// The step under a rough penalty for the curvatures of these very rows, as a certificate needs it. What
/// is left of the model's slopes should add at most `tolerated` to the gap.
pub(crate) fn solve_closely(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    (point, columns): (&Point, &[u32]),
    rows: &Rows,
    (tolerated, exact): (f64, bool),
) -> Result<Direction> {
    if route::affords_active_set(objective, &Costs::new(objective), columns.len(), exact) {
        return ActiveSet::new(objective, Hessian::new(objective, rows, columns, Lean::Up)?, exact)
            .solve(point);
    }
    let effort = Effort { tolerated, ..Effort::FOR_A_PROOF };
    let (block, undamped) = (Block::new(&objective.shape, columns), Damping::new(None, 0.0));
    coordinate::solve(meter, objective, (point, &block), (rows, undamped), effort)
}
