//! CG's vectors on the card.
//!
//! The host decides when to stop, from two numbers for each step. So that it need not wait for each, the
//! card takes a few steps ahead and keeps their directions. Any that prove needless are left out of the result.

use bytemuck::cast_slice;

use super::cg_metric::{CardMetric, State};
use super::dispatch::{Dispatch, Mat};
use super::layered::Layered;
use super::pool::Lease;
use super::product::Product;
use super::session::{is_same, single};
use super::shader::Kernel;
use crate::Result;
use crate::backend::card_cg::{CardCg, Constraints, Preconditioner, System};
use crate::core::cg::CgVectors;
use crate::core::vector::norm;

/// The most steps in one round trip, and the most values that their products may read: a few milliseconds'
/// worth, beside which another round trip is cheap.
const MOST_AHEAD: usize = 8;
const VALUES_AHEAD: usize = 1 << 30;
/// The steps of the first round trip, when nothing is known of CG's pace.
const FIRST_AHEAD: f64 = 2.0;
/// A step of so many parameters comes back in half the bytes, if its solve was this rough, and so short that
/// the matrix must be near its diagonal. An error of 2⁻⁹ in each element is then lost in that of the solve.
const HALVED_PARAMETERS: usize = 1 << 18;
const ROUGH: f64 = 0.03;
const SHORT: usize = 8;
/// A thread of `metric.wgsl` loops over the units twice.
const MOST_UNITS: usize = 1 << 14;

/// The modes of `cg.wgsl`.
#[derive(Clone, Copy)]
enum Job {
    Start,
    Resume,
    Measure,
    Advance,
    Turn,
    Combine,
    Halve,
}

/// What [`CardCg::load`] keeps of a [`System`].
struct Loaded<'a> {
    product: Product<'a>,
    /// What the sums of the products and those of the gradient are multiplied by.
    shares: [f64; 2],
    penalties: Vec<f64>,
    goal: f64,
}

pub(super) struct CardVectors<'a> {
    state: State<'a>,
    metric: CardMetric,
    system: Option<Loaded<'a>>,
    /// Step s has slot s modulo their number in each of these. The log has its rᵀM⁻¹r and its pᵀA p.
    directions: Lease,
    card_log: Lease,
    log: Vec<f32>,
    /// The multiples of the directions that are yet to be added to the step.
    shares: Vec<f64>,
    /// The steps that the host has taken, and the card.
    taken: usize,
    ahead: usize,
    /// The card's vectors are in units of the gradient's length, which keeps them in f32's range.
    unit: f64,
    /// The first rᵀM⁻¹r, and by how much the logarithm of the residual has fallen in a step of late.
    initial: f64,
    pace: Option<f64>,
}

impl<'a> CardVectors<'a> {
    /// `None` if they do not fit.
    pub fn new(layered: Layered<'a>, constraints: Constraints) -> Result<Option<Self>> {
        let Layered { session, shape } = layered;
        let (dimension, room) = (shape.dimension(), session.store.gpu.buffer_limit / 4);
        if State::len(shape) > room || shape.units() > MOST_UNITS {
            return Ok(None);
        }
        let slots = (room.min(4 * session.store.scratch) / dimension).clamp(2, MOST_AHEAD + 1);
        Ok(Some(Self {
            state: State::new(layered, constraints)?,
            metric: CardMetric::default(),
            system: None,
            directions: session.lease(slots * dimension)?,
            card_log: session.lease(2 * slots)?,
            log: Vec::new(),
            shares: vec![0.0; slots],
            taken: 0,
            ahead: 0,
            unit: 0.0,
            initial: 0.0,
            pace: None,
        }))
    }

    fn slot(&self, step: usize) -> usize {
        step % self.shares.len()
    }

    /// One of the two numbers of the host's step.
    fn logged(&self, number: usize) -> f64 {
        self.unit * self.unit * f64::from(self.log[2 * self.slot(self.taken) + number])
    }

    fn entry(&self, step: usize, number: usize) -> Mat {
        Mat::new(&self.card_log, 2 * self.slot(step) + number, 1, 1)
    }

    fn dispatch(&self, job: Job, k: usize) -> Dispatch {
        self.state.dispatch(Kernel::Cg, job as u32, k)
    }

    fn system(&mut self) -> &mut Loaded<'a> {
        self.system.as_mut().expect("a system is loaded before it is solved")
    }

    /// Sets the residual to the gradient. If the card has just made the losses' part of that, none is sent.
    fn begin(&mut self, gradient: &[f64]) -> Result<()> {
        let (session, scale) = (self.state.layered.session, 1.0 / self.unit);
        let Loaded { product, shares, penalties, .. } = self.system();
        let last = session.last_gradient.borrow().clone();
        let dispatch = if last
            .is_some_and(|(x, rows)| rows.is_clone_of(&product.sample) && is_same(&x, &product.x))
        {
            let [sums, x] = [session.own("gradient", 0)?, session.send_words("x", &product.x)?];
            let (penalties, scalars) =
                (session.send("penalties", penalties)?, [shares[1] as f32, scale as f32, 0.0]);
            let resume = self.dispatch(Job::Resume, 1).scalars(scalars).c(Some(&penalties));
            self.state.tied(resume.a(&Mat::new(&sums, 0, 1, 1)).b(&Mat::new(&x, 0, 1, 1)))
        } else {
            let scaled = Vec::from_iter(gradient.iter().map(|g| (scale * g) as f32));
            self.dispatch(Job::Start, 0).a(&Mat::new(
                &session.send_words("vector", &scaled.into())?,
                0,
                1,
                1,
            ))
        };
        session.push(dispatch);
        self.turn_from(0, 0)
    }

    /// Solves with the residual, and makes the direction of step `next`.
    fn turn_from(&self, step: usize, next: usize) -> Result<()> {
        self.metric.apply(&self.state, &self.entry(next, 0))?;
        let mut turn =
            self.dispatch(Job::Turn, self.slot(step)).a(&self.state.vector(0)).b(&self.entry(0, 0));
        (turn.params.block, turn.buffers[7]) =
            (self.slot(next) as u32, Some(self.directions.clone()));
        self.state.layered.session.push(turn);
        Ok(())
    }

    fn step(&mut self, step: usize) -> Result<()> {
        let Layered { session, shape } = self.state.layered;
        let direction =
            Mat::new(&self.directions, self.slot(step) * shape.dimension(), 1, shape.dimension());
        let Loaded { product, shares: [share, _], .. } = self.system();
        let (plan, scalars) = (product.plan()?, [*share as f32, 0.0, 0.0]);
        let sums = Mat::new(&session.zeros("products", plan.1.len())?, 0, 1, plan.1.len());
        product.record(&plan, &direction, &sums.buffer)?;
        let measure =
            self.dispatch(Job::Measure, sums.columns / direction.columns).scalars(scalars);
        let measure =
            self.state.tied(measure.a(&sums).b(&direction).c(Some(&self.state.diagonal()?)));
        self.state.sum(measure, &self.entry(step, 1));
        session.push(self.dispatch(Job::Advance, 0).b(&self.entry(step, 0)));
        self.turn_from(step, step + 1)
    }

    /// Adds the directions that the host has taken to the step, and multiplies it all by `scale`.
    fn combine(&mut self, scale: f64) -> Result<()> {
        let session = self.state.layered.session;
        let shares =
            Vec::from_iter(self.shares.iter_mut().map(|share| scale * std::mem::take(share)));
        let (count, shares) = (shares.len(), Mat::new(&session.send("shares", &shares)?, 0, 1, 1));
        let combine =
            self.dispatch(Job::Combine, count).a(&shares).b(&Mat::new(&self.directions, 0, 1, 1));
        session.push(combine.scalars([0.0, scale as f32, 0.0]));
        Ok(())
    }

    /// Runs `first` and the steps that the solve is likely to need, and reads the log.
    fn run_ahead(&mut self, first: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let fallen = if self.taken == 0 { 0.0 } else { (self.initial / self.logged(0)).ln() / 2.0 };
        let (session, Loaded { product, goal, .. }) = (self.state.layered.session, self.system());
        let (left, most) = (-goal.ln() - fallen, VALUES_AHEAD / product.values().max(1));
        let needed = self.pace.map_or(FIRST_AHEAD, |pace| left / pace);
        // The pace of a few steps says little about many more.
        let count = (needed.ceil() as usize)
            .min(most)
            .min(MOST_AHEAD / 2 + self.taken)
            .clamp(1, self.shares.len() - 1);
        self.log = session.evaluate(2 * self.shares.len(), |result| {
            first(self)?;
            (self.taken..self.taken + count).try_for_each(|step| self.step(step))?;
            let [log, result] = [&self.card_log, result]
                .map(|buffer| Mat::new(buffer, 0, 1, 2 * self.shares.len()));
            session.copy(&log, &result);
            Ok(())
        })?;
        self.ahead = self.taken + count;
        Ok(())
    }
}

impl CardCg for CardVectors<'_> {
    fn load(&mut self, system: &System<'_>) -> Result<()> {
        let (layered, share) = (self.state.layered, system.factor / system.sample.len() as f64);
        let product = Product::new(layered, single(system.x), system.sample, system.kind);
        self.system = Some(Loaded {
            product: product.thinned(system.thinned.map(|(rows, _)| rows)),
            shares: [system.thinned.map_or(share, |(_, share)| share), share],
            penalties: system.penalties.clone(),
            goal: system.goal,
        });
        layered.session.send("diagonal", &system.diagonal).map(drop)
    }

    fn precondition(&mut self, with: Preconditioner<'_>) -> Result<()> {
        let Loaded { product, shares, .. } =
            self.system.as_mut().expect("a system comes before its preconditioner");
        self.metric.build(&self.state, with, (product, shares[0]))
    }

    fn inverse_diagonal(&mut self) -> Result<Vec<f64>> {
        self.metric.inverse_diagonal(&self.state)
    }

    fn most_columns(&self) -> usize {
        super::cg_blocks::most_columns(self.state.layered)
    }
}

impl CgVectors for CardVectors<'_> {
    fn start(&mut self, gradient: &[f64]) -> Result<f64> {
        (self.unit, self.taken, self.ahead) = (norm(gradient), 0, 0);
        self.shares.fill(0.0);
        if !self.unit.is_normal() {
            return Ok(0.0);
        }
        self.run_ahead(|this| this.begin(gradient))?;
        self.initial = self.logged(0);
        Ok(self.initial)
    }

    fn multiply(&mut self) -> Result<f64> {
        if self.taken == self.ahead {
            self.run_ahead(|this| this.combine(1.0))?;
        }
        Ok(self.logged(1))
    }

    fn advance(&mut self, alpha: f64) -> f64 {
        let slot = self.slot(self.taken);
        (self.shares[slot], self.taken) = (alpha, self.taken + 1);
        self.pace =
            Some(((self.initial / self.logged(0)).ln() / (2 * self.taken) as f64).max(1e-3));
        self.logged(0)
    }

    /// The card has found the same β.
    fn turn(&mut self, _: f64) {}

    fn finish(&mut self, t: f64) -> Result<Vec<f64>> {
        let (Layered { session, shape }, slot) = (self.state.layered, self.slot(self.taken));
        if self.ahead == 0 {
            return Ok(vec![0.0; shape.dimension()]);
        }
        // A step to the boundary of a huge region would overflow, so it is scaled down on the card.
        let size = t.abs().max(1.0);
        self.shares[slot] = t;
        let scale = self.unit * size;
        let dimension = shape.dimension();
        let is_halved = dimension >= HALVED_PARAMETERS
            && self.system().goal >= ROUGH
            && self.taken <= SHORT
            && self.metric.is_diagonal();
        let record = |result: &wgpu::Buffer| {
            self.combine(1.0 / size)?;
            if is_halved {
                let mut halve = self.dispatch(Job::Halve, 0).a(&self.state.vector(0));
                halve.buffers[7] = Some(result.clone());
                session.push(halve);
            } else {
                session.copy(&self.state.vector(3), &Mat::new(result, 0, 1, dimension));
            }
            Ok(())
        };
        let read = |words: &[f32]| match is_halved {
            true => cast_slice::<_, u16>(words)[..dimension]
                .iter()
                .map(|&d| scale * f64::from(f32::from_bits(u32::from(d) << 16)))
                .collect(),
            false => words.iter().map(|&d| scale * f64::from(d)).collect(),
        };
        session.evaluate_with(
            if is_halved { dimension.div_ceil(2) } else { dimension },
            record,
            read,
        )
    }
}
