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
        if value <= aim || proofs == MOST_PROOFS {
            break;
        }
        let model = search.model(0.0);
        let (mut step, decrement) = model.factor.step(&search.gradient(&model.losses.slopes));
        // At the barrier's own minimum, the gap is μ for each wall.
        let barrier_gap = search.mu * walls as f64;
        if barrier_gap > aim && decrement < barrier_gap {
            search.mu /= 10.0;
            step = model.factor.step(&search.gradient(&model.losses.slopes)).0;
        } else if barrier_gap <= aim && decrement <= aim {
            // Without a minimum, only slopes of exactly 0 suit the rows that drift away.
            let model = if proofs % 2 == 0 { model } else { search.model(aim / 10.0) };
            found = Witnesses { x: search.x.clone(), slopes: search.slopes_after_step(model) };
            if found.bracket(objective).is_tight(floor) {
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
        let inside = |at: usize| objective.penalty(at).inside(start[at].rounded());
        let x = widened(&Vec::from_iter((0..start.len()).map(inside)));
        let mu = 1e-2 * objective.value(&x).max(floor) / walls.max(1) as f64;
        let multipliers = (0..x.len())
            .map(|at| Multipliers::new(objective.penalty(at), inside(at), mu))
            .collect();
        Self { objective, scores: objective.scores(&x), x, mu, multipliers }
    }

    fn model(&self, negligible: f64) -> Model {
        let losses = self.objective.losses(&rounded(&self.scores), negligible);
        let bends = Vec::from_iter(self.multipliers.iter().enumerate().map(|(at, multipliers)| {
            multipliers.curvature(self.objective.penalty(at), self.x[at].rounded(), self.mu)
        }));
        Model { factor: Factor::new(self.objective, &losses.roots, &bends), losses, bends }
    }

    fn gradient(&self, slopes: &[Double]) -> Vec<Double> {
        let mut gradient = self.objective.pull(slopes);
        for (at, gradient) in gradient.iter_mut().enumerate() {
            *gradient += self.objective.penalty(at).smooth_slope(self.x[at].rounded(), self.mu);
        }
        gradient
    }

    /// Moves to about the lowest point along a step.
    fn advance(&mut self, step: &[f64]) {
        let objective = self.objective;
        let changes = objective.products(&widened(step));
        let moved = |from: &[Double], by: &[Double], length: f64| {
            Vec::from_iter(from.iter().zip(by).map(|(&from, &by)| from + by * length))
        };
        let length = line_search(|length| {
            let losses = objective.losses(&rounded(&moved(&self.scores, &changes, length)), 0.0);
            let of_rows = objective.shared(&losses.slopes).zip(&changes);
            let of_penalties = step.iter().enumerate().map(|(at, &step)| {
                let x = (self.x[at] + length * step).rounded();
                step * objective.penalty(at).smooth_slope(x, self.mu)
            });
            let of_rows: Double = of_rows.map(|(slope, change)| slope * change.rounded()).sum();
            of_penalties.fold(of_rows, |sum, term| sum + term).rounded()
        });
        for (at, multipliers) in self.multipliers.iter_mut().enumerate() {
            let x = self.x[at].rounded();
            multipliers.follow(objective.penalty(at), x, self.mu, length * step[at]);
        }
        self.x = moved(&self.x, &widened(step), length);
        self.scores = moved(&self.scores, &changes, length);
    }

    /// The slopes that the model predicts after its step. They balance the penalties, as the dual
    /// function demands, once iterative refinement has solved the equations in extended precision.
    fn slopes_after_step(&self, Model { losses, bends, factor }: Model) -> Vec<Double> {
        let Losses { mut slopes, roots, .. } = losses;
        let (objective, units, scores) =
            (self.objective, self.objective.units, rounded(&self.scores));
        let (mut of_penalties, mut last) = (vec![Double::default(); bends.len()], f64::INFINITY);
        for _ in 0..50 {
            let mut residual = self.gradient(&slopes);
            residual.iter_mut().zip(&of_penalties).for_each(|(sum, &more)| *sum += more);
            let (step, decrement) = factor.step(&residual);
            if decrement >= last / 4.0 {
                break;
            }
            last = decrement;
            (0..step.len()).for_each(|at| of_penalties[at] += bends[at] * step[at]);
            let changes = rounded(&objective.products(&widened(&step)));
            for (i, slopes) in slopes.chunks_mut(units).enumerate() {
                let own = i * units..(i + 1) * units;
                for root in roots[own.start * units..own.end * units].chunks(units) {
                    let along: f64 =
                        root.iter().zip(&changes[own.clone()]).map(|(a, b)| a * b).sum();
                    slopes.iter_mut().zip(root).for_each(|(slope, root)| *slope += root * along);
                }
                objective.losses[i].balance(&scores[own], slopes);
            }
        }
        slopes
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
