//! Finds a point and slopes that bracket the minimum. Nothing here has to be right for the bracket to
//! hold, since [`Objective`] values both.
//!
//! It is Newton's method, with a barrier of weight μ for L1 and for bounds. Points, scores and
//! gradients are in extended precision, so the errors of a factor in `f64` only slow it down.

use super::double::{Double, rounded, widened};
use super::factor::Factor;
use super::objective::{Losses, Objective};
use super::penalty::Multipliers;
use super::{Bracket, WIDTH};

const MOST_STEPS: usize = 2000;
const MOST_PROOFS: usize = 40;
/// The most curvature that a search lends to a row on the straight side of a kink.
const MOST_CAUTION: f64 = 1e-4;

/// A point that gives an upper bound, and slopes that give a lower one.
pub struct Witnesses {
    pub x: Vec<Double>,
    pub slopes: Vec<Double>,
}

impl Witnesses {
    pub fn bracket(&self, objective: &Objective) -> Bracket {
        Bracket { lower: objective.dual_value(&self.slopes), upper: objective.value(&self.x) }
    }
}

/// Goes on until the bracket is tight relative to F\* or to the `floor`, or until it has to give up.
pub fn minimize(objective: &Objective, start: &[Double], floor: f64) -> Witnesses {
    let walls: usize = (0..start.len()).map(|at| objective.penalty(at).walls()).sum();
    let mut search = Search::new(objective, start, walls, floor);
    let mut found = Witnesses { x: Vec::new(), slopes: vec![0.0.into(); search.scores.len()] };
    let mut proofs = 0;
    for _ in 0..MOST_STEPS {
        let value = objective.value_with(&search.x, &search.scores);
        let aim = WIDTH * value.max(floor) / 10.0;
        if value <= aim || !value.is_finite() || proofs == MOST_PROOFS {
            break;
        }
        let model = search.model(0.0, search.caution);
        let (mut step, decrement) = model.factor.step(&search.gradient(&model.losses.slopes));
        // At the barrier's own minimum, the gap is μ for each wall.
        let barrier_gap = search.mu * walls as f64;
        if barrier_gap > aim && decrement < barrier_gap {
            search.mu /= 10.0;
            step = model.factor.step(&search.gradient(&model.losses.slopes)).0;
        } else if barrier_gap <= aim && decrement <= aim {
            // Without a minimum, only slopes of exactly 0 suit the rows that drift away.
            let model = search.model(if proofs % 2 == 0 { aim / 10.0 } else { 0.0 }, 0.0);
            found = Witnesses { x: search.x.clone(), slopes: search.slopes_after_step(model) };
            if found.bracket(objective).width(floor) <= WIDTH {
                break;
            }
            proofs += 1;
        }
        search.advance(&step);
    }
    Witnesses { x: search.x, ..found }
}

struct Search<'a> {
    objective: &'a Objective,
    x: Vec<Double>,
    scores: Vec<Double>,
    mu: f64,
    multipliers: Vec<Multipliers>,
    /// The curvature that is lent to straight rows. It keeps steps from crossing many kinks in vain.
    caution: f64,
}

/// The quadratic model at a point.
struct Model {
    losses: Losses,
    /// The curvatures of the penalties.
    bends: Vec<f64>,
    factor: Factor,
}

impl<'a> Search<'a> {
    fn new(objective: &'a Objective, start: &[Double], walls: usize, floor: f64) -> Self {
        let largest = |j: usize| objective.rows.iter().map(|row| row[j].abs()).fold(1e-3, f64::max);
        let inside = |at: usize| {
            objective.penalty(at).inside(start[at].rounded(), 1.0 / largest(at / objective.units))
        };
        let x = widened(&Vec::from_iter((0..start.len()).map(inside)));
        let mu = 1e-2 * objective.value(&x).max(floor) / walls.max(1) as f64;
        let multipliers =
            (0..x.len()).map(|at| Multipliers::new(objective.penalty(at), x[at], mu)).collect();
        Self { objective, scores: objective.scores(&x), x, mu, multipliers, caution: MOST_CAUTION }
    }

    fn model(&self, negligible: f64, caution: f64) -> Model {
        let mut losses = self.objective.losses(&rounded(&self.scores), negligible);
        for (root, loss) in losses.roots.iter_mut().zip(&self.objective.losses) {
            if loss.has_kink() {
                *root = root.max(caution.sqrt());
            }
        }
        let bends = Vec::from_iter(self.multipliers.iter().enumerate().map(|(at, multipliers)| {
            multipliers.curvature(self.objective.penalty(at), self.x[at], self.mu)
        }));
        Model { factor: Factor::new(self.objective, &losses.roots, &bends), losses, bends }
    }

    fn gradient(&self, slopes: &[Double]) -> Vec<Double> {
        let mut gradient = self.objective.pull(slopes);
        for (at, gradient) in gradient.iter_mut().enumerate() {
            *gradient += self.objective.penalty(at).smooth_slope(self.x[at], self.mu);
        }
        gradient
    }

    /// Moves to about the lowest point along a step.
    fn advance(&mut self, step: &[Double]) {
        let objective = self.objective;
        let changes = objective.products(step);
        let moved = |from: &[Double], by: &[Double], length: f64| {
            Vec::from_iter(from.iter().zip(by).map(|(&from, &by)| from + by * length))
        };
        let length = line_search(|length| {
            let losses = objective.losses(&rounded(&moved(&self.scores, &changes, length)), 0.0);
            let of_rows = objective.shared(&losses.slopes).zip(&changes);
            let of_penalties = step.iter().enumerate().map(|(at, &step)| {
                let x = self.x[at] + step * length;
                step.rounded() * objective.penalty(at).smooth_slope(x, self.mu)
            });
            let of_rows: Double = of_rows.map(|(slope, change)| slope * change.rounded()).sum();
            of_penalties.fold(of_rows, |sum, term| sum + term).rounded()
        });
        for (at, multipliers) in self.multipliers.iter_mut().enumerate() {
            let x = self.x[at];
            multipliers.follow(objective.penalty(at), x, self.mu, length * step[at].rounded());
        }
        self.caution = (self.caution * if length > 0.5 { 0.01 } else { 10.0 }).min(MOST_CAUTION);
        self.x = moved(&self.x, step, length);
        self.scores = moved(&self.scores, &changes, length);
    }

    /// The slopes that the model predicts after its step. They balance the penalties, as the dual
    /// function demands, once iterative refinement has solved the equations in extended precision.
    fn slopes_after_step(&self, Model { losses, bends, factor }: Model) -> Vec<Double> {
        /// A decrement of this share of the loss is beyond extended precision.
        const SOLVED: f64 = 1e-62;
        let Losses { mean, mut slopes, roots } = losses;
        let (mut residual, mut last) = (self.gradient(&slopes), f64::INFINITY);
        loop {
            let (step, decrement) = factor.step(&residual);
            if !(SOLVED * mean..last / 4.0).contains(&decrement) {
                return slopes;
            }
            last = decrement;
            let changes = self.changes_of_slopes(&roots, &step);
            slopes.iter_mut().zip(&changes).for_each(|(slope, &change)| *slope += change);
            // Adding to the residual, unlike computing it anew, brings in no fresh rounding errors.
            for (at, pull) in self.objective.pull(&changes).into_iter().enumerate() {
                residual[at] += pull + step[at] * bends[at];
            }
        }
    }

    /// Each row's Hessian times what a step adds to its scores.
    fn changes_of_slopes(&self, roots: &[f64], step: &[Double]) -> Vec<Double> {
        let (objective, units) = (self.objective, self.objective.units);
        let (scores, products) = (rounded(&self.scores), objective.products(step));
        let mut changes = vec![Double::default(); scores.len()];
        for (i, changes) in changes.chunks_mut(units).enumerate() {
            let own = i * units..(i + 1) * units;
            for root in roots[own.start * units..own.end * units].chunks(units) {
                let along: Double =
                    products[own.clone()].iter().zip(root).map(|(&a, &b)| a * b).sum();
                changes.iter_mut().zip(root).for_each(|(change, &root)| *change += along * root);
            }
            objective.losses[i].balance(&scores[own], changes);
        }
        changes
    }
}

/// A length of at most 1 at which a convex function has lost most of its `slope`. Slopes still tell
/// where values differ by less than their rounding.
fn line_search(slope: impl Fn(f64) -> f64) -> f64 {
    let first = slope(0.0);
    let (mut short, mut long, mut length) = (0.0, 1.0, 1.0);
    for _ in 0..if first < 0.0 { 150 } else { 0 } {
        let left = slope(length) / first;
        if (-1e-3..0.1).contains(&left) || left > 0.0 && length == 1.0 {
            return length;
        }
        *if left > 0.0 { &mut short } else { &mut long } = length;
        length = if short == 0.0 && long < 0.5 { long / 8.0 } else { short.midpoint(long) };
    }
    short
}
