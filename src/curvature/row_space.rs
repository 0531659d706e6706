//! The n × n form, for few rows and many features.
//!
//! With a penalty, the optimal weights are a combination of the rows, x = Zᵀβ. Their scores are Kβ for
//! K = Z Zᵀ. So once K is known, Newton's method can run on β without another look at the rows.

use faer::linalg::solvers::Solve;
use faer::{Col, Mat, MatRef};

use super::row_set::RowSet;
use crate::core::tuning;
use crate::core::vector::{dot, plus_scaled};
use crate::objective::Objective;
use crate::{CurvatureKind, Sample};

/// A point near the optimum, unless the rows are spread over several processes.
pub(crate) fn optimum(objective: &Objective<'_>, tolerance: f64) -> Vec<f64> {
    let Objective { shape, to_device, site, .. } = objective;
    let rows = objective.shard.part_of(&Sample::all(objective.summary.rows));
    let set = RowSet::new(objective, &rows, |j| to_device.column(j));
    let (lower, len) = (set.inner_products(site.workers), rows.len());
    let kernel = Mat::from_fn(len, len, |i, l| lower[i.max(l) * len + i.min(l)]);
    let small = Small { objective, rows, kernel, units: shape.units() };

    let mut at = small.evaluate(vec![0.0; (len + 1) * small.units]);
    for _ in 0..tuning::ROW_SPACE_STEPS {
        let Some(next) = small.search(&at, &small.newton_step(&at)) else { break };
        let gain = at.value - next.value;
        at = next;
        // The next gain would be about the square of this one.
        if gain < 1e-3 * tolerance * at.value {
            break;
        }
    }
    let mut x = vec![0.0; shape.dimension()];
    for (k, unit) in x.chunks_mut(shape.stride()).enumerate() {
        let own = Vec::from_iter(at.unknowns[k..].iter().step_by(small.units).copied());
        set.add_rows(&own[..len], &mut unit[..shape.features]);
        unit[shape.features] = own[len];
    }
    to_device.project(&mut x);
    x
}

struct Small<'a> {
    objective: &'a Objective<'a>,
    rows: Sample,
    kernel: Mat<f64>,
    units: usize,
}

/// The vectors have the elements of each row together.
struct Iterate {
    /// β, and then the biases.
    unknowns: Vec<f64>,
    value: f64,
    /// Both times the rows' shares of the weight.
    slopes: Vec<f64>,
    curvatures: Vec<f64>,
}

impl Small<'_> {
    fn evaluate(&self, unknowns: Vec<f64>) -> Iterate {
        let Objective { shape, summary, penalty, site, .. } = self.objective;
        let (beta, biases) = unknowns.split_at(unknowns.len() - self.units);
        let moved = &self.kernel * MatRef::from_row_major_slice(beta, self.rows.len(), self.units);
        let mut slopes = Vec::from_iter(moved.row_iter().flat_map(|row| row.iter().copied()));
        let (mut value, mut curvatures) =
            (penalty.lambda * dot(beta, &slopes), vec![0.0; beta.len()]);
        let both = slopes.chunks_mut(self.units).zip(curvatures.chunks_mut(self.units));
        for (row, (scores, curvatures)) in self.rows.iter().zip(both) {
            scores
                .iter_mut()
                .zip(biases)
                .for_each(|(score, bias)| *score += bias + site.data.offset(row));
            let share = site.data.weight(row) / summary.total_weight();
            value += share
                * shape.loss().row(
                    scores,
                    site.data.target(row),
                    CurvatureKind::Hessian,
                    curvatures,
                );
            scores.iter_mut().chain(curvatures).for_each(|derivative| *derivative *= share);
        }
        Iterate { unknowns, value, slopes, curvatures }
    }

    /// At the optimum, slopes + 2λβ = 0, and with an intercept Σβ = 0. This solves those equations,
    /// linearised.
    fn newton_step(&self, at: &Iterate) -> Vec<f64> {
        let (units, len, penalty) =
            (self.units, self.rows.len(), self.objective.penalty.curvature(0));
        let (intercept, order) = (self.objective.to_device.intercept, at.unknowns.len());
        let mut matrix = Mat::zeros(order, order);
        for (i, a) in at.curvatures.chunks(units).enumerate() {
            let inverse =
                if units > 1 { 1.0 / a.iter().sum::<f64>().max(f64::MIN_POSITIVE) } else { 0.0 };
            for (k, m) in (0..units).flat_map(|k| (0..units).map(move |m| (k, m))) {
                let bend = a[k] * (f64::from(k == m) - a[m] * inverse);
                (0..len).for_each(|l| {
                    matrix[(i * units + k, l * units + m)] = bend * self.kernel[(l, i)]
                });
                matrix[(i * units + k, len * units + m)] = bend;
            }
        }
        let mut right = Col::from_fn(order, |at_| {
            at.slopes.get(at_).map_or(0.0, |slope| -slope - penalty * at.unknowns[at_])
        });
        for (own, bias) in (0..len * units).map(|own| (own, len * units + own % units)) {
            matrix[(own, own)] += penalty;
            matrix[(bias, own)] = f64::from(intercept);
            right[bias] -= f64::from(intercept) * at.unknowns[own];
        }
        // Without an intercept the biases stay at zero, and with several classes their sum does.
        for (k, m) in (len * units..order).flat_map(|k| (len * units..order).map(move |m| (k, m))) {
            matrix[(k, m)] = f64::from(if intercept { units > 1 } else { k == m });
        }
        matrix.partial_piv_lu().solve(&right).iter().copied().collect()
    }

    /// The best of the step's halves or doubles, if any gains. Where the classes are separable,
    /// Newton's steps are far too short.
    fn search(&self, from: &Iterate, step: &[f64]) -> Option<Iterate> {
        let along = |power: i32| self.evaluate(plus_scaled(&from.unknowns, 2f64.powi(power), step));
        let (power, mut best) =
            (0..30).map(|power| (power, along(-power))).find(|(_, to)| to.value < from.value)?;
        for further in (1..8).take_while(|_| power == 0).map(along) {
            if further.value >= best.value || further.value.is_nan() {
                break;
            }
            best = further;
        }
        Some(best)
    }
}
