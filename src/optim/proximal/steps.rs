//! Where the proximal method gets its matrices, for steps and for certificates.

use rand::SeedableRng;

use super::explicit::Explicit;
use super::implicit::Implicit;
use super::subproblem::{Solver, Subproblem};
use super::working_set::WorkingSet;
use crate::certificate::{self, Evidence, Witnesses};
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning::{self, AFFORDABLE, CAUTION, HESSIAN_ROWS, PROXIMAL_FORCING};
use crate::core::vector::plus_scaled;
use crate::curvature::{Costs, full};
use crate::objective::{Block, Objective, Rows};
use crate::optim::meter::Meter;
use crate::{Result, Sample};

pub(super) struct Proposal {
    pub step: Vec<f64>,
    pub predicted: f64,
    /// Whether its working set had every column whose slope is over λ₁.
    pub is_complete: bool,
    block: Block,
}

pub(super) struct Steps<'o> {
    objective: &'o Objective<'o>,
    costs: Costs,
    random: Random,
    /// The matrix of the last step, while it may serve again.
    held: Option<(Block, Explicit)>,
    last_predicted: f64,
    /// Multiplies the rows of a matrix. It doubles whenever a new one serves badly.
    effort: f64,
    is_fresh: bool,
    /// See [`Self::damping`]. It rises when a step is cut short, and falls when one is not.
    caution: f64,
    /// The steps in a row that gained slowly, though their matrices had all rows.
    crawling: usize,
    /// By the latest matrix.
    pub rows_used: usize,
}

impl<'o> Steps<'o> {
    pub fn new(objective: &'o Objective<'o>, seed: u64) -> Self {
        let (costs, random) = (Costs::new(objective), Random::seed_from_u64(seed));
        let last_predicted = f64::INFINITY;
        Self {
            objective,
            costs,
            random,
            held: None,
            last_predicted,
            effort: 1.0,
            is_fresh: false,
            caution: if objective.starts_warm.get() || !objective.summary.sparse {
                0.0
            } else {
                CAUTION.0
            },
            crawling: 0,
            rows_used: 0,
        }
    }

    pub fn propose(&mut self, meter: &Meter<'_>, point: &Point) -> Result<Proposal> {
        let (objective, set) = (self.objective, WorkingSet::new(self.objective, point));
        let propose = |block: &Block, solver: &mut dyn Solver| {
            let solved =
                Subproblem::solve(objective, point, block, solver, [PROXIMAL_FORCING.0, 0.0])?;
            let (step, predicted) = (block.spread(&solved.step()), solved.predicted());
            Ok(Proposal { step, predicted, is_complete: set.is_complete, block: block.clone() })
        };
        let has_all =
            |block: &Block| set.needed.iter().all(|j| block.columns.binary_search(j).is_ok());
        if let Some((block, matrix)) = self.held.as_mut().filter(|(block, _)| has_all(block)) {
            let proposal: Proposal = propose(block, matrix)?;
            let contraction = proposal.predicted / self.last_predicted;
            if contraction <= tuning::PROXIMAL_SLOW {
                (self.last_predicted, self.is_fresh) = (proposal.predicted, false);
                return Ok(proposal);
            }
            // Near the optimum, it is the sample that holds a new matrix back.
            let near = proposal.predicted < 1e-3 * point.value;
            self.effort *= if self.is_fresh && near { 2.0 } else { 1.0 };
        }

        let (block, kind) =
            (Block::new(&objective.shape, &set.columns), full::definite_kind(objective));
        let proposal = if self.suits_matrix(&block) {
            let matrix = self.estimate(point, &block)?;
            let (block, matrix) = self.held.insert((block, matrix));
            propose(block, matrix)?
        } else {
            (self.held, self.rows_used) = (None, objective.summary.rows);
            let (rows, _) = objective.survey(&point.x, &point.sample, kind, None)?;
            propose(
                &block,
                &mut Implicit::new(
                    meter,
                    objective,
                    &block,
                    (&rows, self.damping(&block, self.caution)),
                    tuning::PROXIMAL_PRODUCTS.0,
                )?,
            )?
        };
        let is_exact = self.held.is_some() && self.rows_used == objective.summary.rows;
        let crawls = is_exact && set.is_complete && proposal.predicted > self.last_predicted / 2.0;
        self.crawling = if crawls { self.crawling + 1 } else { 0 };
        (self.last_predicted, self.is_fresh) = (proposal.predicted, true);
        Ok(proposal)
    }

    fn suits_matrix(&self, block: &Block) -> bool {
        let (columns, rows) = (
            block.columns.len(),
            self.objective.summary.rows.min(HESSIAN_ROWS.0 as usize * block.positions.len()),
        );
        let cost = (self.costs.hessian_factor(columns)
            + rows as f64 * self.costs.hessian_row(columns))
            * self.costs.row();
        let (order, pass) =
            (block.positions.len(), self.costs.step(self.objective.summary.rows as f64));
        order * self.objective.shape.units() <= tuning::PROXIMAL_ORDER
            || order <= tuning::LARGEST_MATRIX && cost <= tuning::PROXIMAL_FACTOR * pass
    }

    /// What to add to the curvature of each parameter: that of a share of a row that has the column's
    /// largest value. It holds back rare columns, through which a step could throw a row that has no
    /// curvature left to the wrong side.
    fn damping(&self, block: &Block, caution: f64) -> Vec<f64> {
        let Objective { shape, summary, to_device, .. } = self.objective;
        let one_row = caution * self.objective.nominal_curvature() / summary.rows as f64;
        let size = |j: usize| {
            summary.magnitudes.get(j).map_or(0.0, |&size| f64::from(size) * to_device.column(j).0)
        };
        block.positions.iter().map(|at| one_row * size(at % shape.stride()).powi(2)).collect()
    }

    fn estimate(&mut self, point: &Point, block: &Block) -> Result<Explicit> {
        let (objective, terms) = (self.objective, self.objective.summary.rows as f64);
        let (order, per_row) =
            (block.positions.len() as f64, self.costs.hessian_row(block.columns.len()));
        let affordable = (AFFORDABLE * terms / per_row).min(HESSIAN_ROWS.1 * order);
        let budget = (self.effort * affordable.max(HESSIAN_ROWS.0 * order)).min(terms);
        // An even draw would miss rare features.
        let candidates = if objective.summary.sparse { terms } else { (4.0 * budget).min(terms) };
        let sample = Sample::stratified(terms as usize, candidates as usize, &mut self.random);
        self.rows_used = budget as usize;
        let one_row = objective.nominal_curvature() / terms;
        let damping = one_row * (terms / budget - 1.0).min(terms / candidates).max(1e-6);
        let part = (&block.columns[..], full::definite_kind(objective));
        let mut matrix =
            full::estimate(objective, &point.x, &sample, part, (self.rows_used, damping))?;
        let diagonal = matrix.iter_mut().step_by(order as usize + 1);
        diagonal
            .zip(self.damping(block, self.caution))
            .for_each(|(element, more)| *element += more);
        Ok(Explicit::new(matrix, 0.0))
    }

    /// Sees where a step led, and the share of it that was taken.
    pub fn learn(&mut self, from: &Point, to: Option<(&Point, f64)>) {
        self.caution = match to {
            Some((_, 1.0)) => self.caution / CAUTION.1,
            _ => (self.caution * CAUTION.1.powi(2)).clamp(CAUTION.0 / 20.0, 1.0),
        };
        let (Some((block, matrix)), Some((to, 1.0))) = (&mut self.held, to) else {
            self.effort *= if self.is_fresh { 2.0 } else { 1.0 };
            return self.forget();
        };
        let [step, change] = [(&to.x, &from.x), (&to.gradient, &from.gradient)]
            .map(|(to, from)| plus_scaled(&block.gather(to), -1.0, &block.gather(from)));
        matrix.update(&step, &change);
    }

    /// Whether rounding errors in the matrices seem to hold the steps back.
    pub fn is_held_back(&self) -> bool {
        self.crawling >= tuning::PATIENCE / 2
    }

    pub fn forget(&mut self) {
        self.held = None;
    }

    /// Solves the subproblem anew, and closely, with the curvature of at least a `share` of the rows as
    /// it is. A share f shows 1/f times the gap.
    pub fn certify(
        &mut self,
        meter: &Meter<'_>,
        point: &Point,
        proposal: &Proposal,
        share: f64,
    ) -> Result<Evidence> {
        let (objective, block, terms) = (self.objective, &proposal.block, meter.sum.terms());
        let least = tuning::CERTIFIED_ROWS * block.positions.len() as f64;
        let size = ((share * terms as f64).max(least) as usize).min(terms);
        let seen = if objective.summary.sparse { terms } else { size };
        let sample = Sample::stratified(terms, seen, &mut self.random);
        let trial = |rows: &Rows| self.solve_closely(meter, point, block, rows);
        let witnesses = Witnesses::choose(objective, &point.x, (&sample, size), trial)?;
        let step = self.solve_closely(meter, point, block, &witnesses.rows)?;
        let columns = self.suits_matrix(block).then_some(&block.columns[..]);
        let tolerated = 0.9 * meter.options.tolerance * point.value;
        certificate::with_proximal_step(objective, point, &witnesses, &step, (columns, tolerated))
    }

    /// The step that some rows give.
    fn solve_closely(
        &self,
        meter: &Meter<'_>,
        point: &Point,
        block: &Block,
        rows: &Rows,
    ) -> Result<Vec<f64>> {
        let objective = self.objective;
        let tolerated = meter.options.tolerance * point.value / 8.0;
        let solve = |solver: &mut dyn Solver| {
            let solved = Subproblem::solve(
                objective,
                point,
                block,
                solver,
                [PROXIMAL_FORCING.1, tolerated],
            )?;
            Ok::<_, crate::Error>(block.spread(&solved.step()))
        };
        if !self.suits_matrix(block) {
            let solver = &mut Implicit::new(
                meter,
                objective,
                block,
                (rows, self.damping(block, 0.0)),
                tuning::PROXIMAL_PRODUCTS.1,
            )?;
            return solve(solver);
        }
        let mut matrix = full::of_losses(objective, rows, &block.columns, |_, _| ())?;
        full::add_penalty(objective, &block.columns, &mut matrix);
        solve(&mut Explicit::new(matrix, full::rounding(objective)))
    }
}
