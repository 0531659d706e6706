//! Where the proximal method gets its matrices, for steps and for certificates.

use rand::SeedableRng;

use super::explicit::Explicit;
use super::implicit::Implicit;
use super::subproblem::{Solver, Subproblem};
use super::working_set::WorkingSet;
use crate::certificate::{self, Evidence, Witnesses};
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning::{self, AFFORDABLE, HESSIAN_ROWS, PROXIMAL_FORCING};
use crate::core::vector::{plus_scaled, scaled};
use crate::curvature::{Costs, Metric, full};
use crate::objective::{Block, Objective};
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
            rows_used: 0,
        }
    }

    pub fn propose(&mut self, meter: &Meter<'_>, point: &Point) -> Result<Proposal> {
        let (objective, set) = (self.objective, WorkingSet::new(self.objective, point));
        let propose = |block: &Block, solver: &mut dyn Solver| {
            let solved = Subproblem::solve(objective, point, block, solver, PROXIMAL_FORCING.0)?;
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
            propose(&block, &mut Implicit::new(meter, objective, &block, &rows)?)?
        };
        (self.last_predicted, self.is_fresh) = (proposal.predicted, true);
        Ok(proposal)
    }

    fn suits_matrix(&self, block: &Block) -> bool {
        let cost = self.costs.hessian_factor(block.columns.len()) * self.costs.row();
        block.positions.len() <= tuning::LARGEST_MATRIX
            && cost <= tuning::PROXIMAL_FACTOR * self.costs.step(self.objective.summary.rows as f64)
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
        let matrix = full::estimate(objective, &point.x, &sample, part, (self.rows_used, damping))?;
        Ok(Explicit::new(matrix, 0.0))
    }

    /// Sees where a step led, and the share of it that was taken.
    pub fn learn(&mut self, from: &Point, to: Option<(&Point, f64)>) {
        let (Some((block, matrix)), Some((to, 1.0))) = (&mut self.held, to) else {
            self.effort *= if self.is_fresh { 2.0 } else { 1.0 };
            return self.forget();
        };
        let [step, change] = [(&to.x, &from.x), (&to.gradient, &from.gradient)]
            .map(|(to, from)| plus_scaled(&block.gather(to), -1.0, &block.gather(from)));
        matrix.update(&step, &change);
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
        let trial = |_: &_| Ok(scaled(terms as f64 / size as f64, &proposal.step));
        let witnesses = Witnesses::choose(objective, &point.x, (&sample, size), trial)?;
        if !self.suits_matrix(block) {
            let solver = &mut Implicit::new(meter, objective, block, &witnesses.rows)?;
            let solved = Subproblem::solve(objective, point, block, solver, PROXIMAL_FORCING.1)?;
            let step = block.spread(&solved.step());
            return certificate::with_proximal_step(objective, point, &witnesses, step, None);
        }
        let mut matrix = full::of_losses(objective, &witnesses.rows, &block.columns, |_, _| ())?;
        full::add_penalty(objective, &block.columns, &mut matrix);
        let solver = &mut Explicit::new(matrix, full::rounding(objective));
        let solved = Subproblem::solve(objective, point, block, solver, PROXIMAL_FORCING.1)?;
        let face = solver.face.as_ref().map(|face| (&block.columns[..], face as &dyn Metric));
        certificate::with_proximal_step(
            objective,
            point,
            &witnesses,
            block.spread(&solved.step()),
            face,
        )
    }
}
