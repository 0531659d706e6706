//! The true minimum of a case, with a proof. It shares no code with the crate.
//!
//! The proof is a pair of sums in extended precision: F at some point, and the dual function at some
//! slopes. The minimum lies between them, however they were found.

mod dependence;
mod double;
mod factor;
mod loss;
mod newton;
mod objective;
mod penalty;
mod recession;

use astr::{Layer, Problem};
use dependence::Dependence;
use double::{Double, widened};
use faer::Mat;
use loss::Loss;
use newton::Witnesses;
use objective::Objective;
use penalty::Penalty;

use super::case::Case;

/// The relative width of a bracket that the reference aims at.
pub const WIDTH: f64 = 1e-12;
/// With more parameters than this, a wide ridge problem is solved in the span of its rows.
const MOST_PARAMETERS: usize = 600;

/// `lower` ≤ F\* ≤ `upper`, where F\* is the infimum if there is no minimum.
#[derive(Clone, Copy, Debug)]
pub struct Bracket {
    pub lower: f64,
    pub upper: f64,
}

impl Bracket {
    /// Relative to F\* or to the `floor`. Bounds that cross count as that far apart.
    pub fn width(self, floor: f64) -> f64 {
        (self.upper - self.lower).abs() / self.lower.max(floor)
    }
}

/// A case, and the weights that a fit gave for it.
pub struct Reference {
    objective: Objective,
    dependence: Dependence,
    /// What each column's weight is multiplied by before it is penalised; 0 for the intercept.
    scales: Vec<f64>,
    x: Vec<Double>,
}

impl Reference {
    pub fn new(case: &Case, layer: &Layer) -> Self {
        let (features, units) = (case.features(), layer.weights.len());
        let total = widened(&case.weights).into_iter().sum::<Double>().rounded();
        let shares = Vec::from_iter(case.weights.iter().map(|weight| weight / total));
        let scale = |j: usize| if case.standardize { spread(case, &shares, j) } else { 1.0 };
        let mut scales = Vec::from_iter((0..features).map(scale));
        let mut x =
            Vec::from_iter((0..features).flat_map(|j| layer.weights.iter().map(move |w| w[j])));
        let mut rows = case.rows.clone();
        if case.intercept {
            rows.iter_mut().for_each(|row| row.push(1.0));
            scales.push(0.0);
            x.extend(&layer.biases);
        }
        let penalty = |(j, &scale): (usize, &f64)| {
            let scale = if case.exempt.contains(&j) { 0.0 } else { scale };
            let [factor, lower, upper] =
                *case.limits.get(j).unwrap_or(&[1.0, f64::NEG_INFINITY, f64::INFINITY]);
            Penalty {
                lambda: factor * case.lambda * scale * scale,
                l1: factor * case.l1 * scale,
                lower,
                upper,
            }
        };
        let penalties = scales.iter().enumerate().map(penalty).collect();
        let (losses, fitting): (_, Vec<_>) = (0..rows.len()).map(|i| loss_of(case, i)).unzip();
        let offset = |i: usize| Double::from(case.offset(i)) + -fitting[i];
        let offsets = (0..rows.len() * units).map(|at| offset(at / units)).collect();
        let objective = Objective { rows, units, losses, shares, offsets, penalties };
        let threshold = if case.is_single { 2f64.powi(-24) } else { 4e-15 };
        Self {
            dependence: Dependence::new(&objective, threshold),
            objective,
            scales,
            x: widened(&x),
        }
    }

    /// F at the fit's weights.
    pub fn value(&self) -> f64 {
        self.objective.value(&self.x)
    }

    /// The same, if the rows had these scores before their offsets.
    pub fn value_with(&self, scores: &[f64]) -> f64 {
        self.objective.value_with(&self.x, &self.objective.with_offsets(&widened(scores)))
    }

    /// The scores that the fit's weights give, before any offsets.
    pub fn scores(&self) -> Vec<f64> {
        double::rounded(&self.objective.products(&self.x))
    }

    /// About how far F moves if each term of each score is rounded to double precision.
    pub fn scatter(&self) -> f64 {
        let Objective { rows, units, .. } = &self.objective;
        let slopes =
            self.objective.losses(&double::rounded(&self.objective.scores(&self.x)), 0.0).slopes;
        let square = |(at, slope): (usize, Double)| {
            let terms = rows[at / units].iter().zip(self.x[at % units..].iter().step_by(*units));
            terms.map(|(z, x)| (slope.rounded() * z * x.rounded()).powi(2)).sum::<f64>()
        };
        f64::EPSILON * self.objective.shared(&slopes).enumerate().map(square).sum::<f64>().sqrt()
    }

    pub fn has_penalty(&self) -> bool {
        self.objective.penalties.iter().any(|penalty| penalty.lambda + penalty.l1 > 0.0)
    }

    /// The least loss of a model that ignores the features.
    pub fn best_constant(&self) -> f64 {
        let rows = vec![vec![1.0]; self.objective.rows.len()];
        let constant = Objective { rows, penalties: vec![Penalty::NONE], ..self.objective.clone() };
        let mean: Double = constant.shared(&constant.offsets).sum();
        constant.value(&newton::minimize(&constant, &vec![-mean; constant.units], 0.0).x)
    }

    /// Brackets the minimum. The fit's weights only serve as a start, except that columns which add
    /// nothing but rounding errors keep theirs: no credit is given for fitting those errors.
    pub fn minimum(&self, floor: f64) -> Bracket {
        let (objective, start) =
            self.objective.holding(&self.dependence.redundant_columns(), &self.x);
        let found = in_span_of_rows(&objective, &start, floor);
        found.unwrap_or_else(|| newton::minimize(&objective, &start, floor)).bracket(&objective)
    }

    /// Whether a direction is found in which F falls for ever.
    pub fn has_no_minimum(&self) -> bool {
        let redundant = self.dependence.redundant_columns();
        recession::has_direction(&self.objective.holding(&redundant, &self.x).0)
    }

    /// Whether the weights are the shortest that give their scores. It is for fits without a penalty.
    pub fn has_least_norm(&self) -> bool {
        let (x, units) = (double::rounded(&self.x), self.objective.units);
        let unit = |k: usize| Vec::from_iter(x[k..].iter().step_by(units).copied());
        (0..units).all(|k| self.dependence.has_least_norm(&unit(k), &self.scales))
    }
}

/// The loss of a row, and the score that fits its target.
fn loss_of(case: &Case, row: usize) -> (Loss, f64) {
    let (label, y) = (case.labels[row] as usize, case.targets.get(row).copied().unwrap_or(0.0));
    let sign = if label == 1 { 1.0 } else { -1.0 };
    let deviance = |rate: f64| match y {
        0.0 => (Loss::Zero { rate }, 0.0),
        _ => (Loss::Deviance { rate, size: y.powf(rate) }, y.ln()),
    };
    match case.problem {
        Problem::Softmax if case.classes == 2 => (Loss::Logistic { sign }, 0.0),
        Problem::Softmax => (Loss::Softmax { label }, 0.0),
        Problem::SquaredHinge => (Loss::Hinge { sign }, sign),
        Problem::Linear => (Loss::Huber { width: f64::INFINITY }, y),
        Problem::Custom => (Loss::Huber { width: case.parameter }, y),
        Problem::Poisson => deviance(1.0),
        Problem::Gamma => deviance(0.0),
        Problem::Tweedie => deviance(2.0 - case.parameter),
        other => unreachable!("no case is of {other}"),
    }
}

/// The weighted standard deviation of a column, or 1 if it is constant.
fn spread(case: &Case, shares: &[f64], j: usize) -> f64 {
    let mean_of = |term: &dyn Fn(f64) -> f64| {
        let terms =
            case.rows.iter().zip(shares).map(|(row, share)| share * term(row[j] - case.rows[0][j]));
        terms.map(Double::from).sum::<Double>().rounded()
    };
    let mean = mean_of(&|z| z);
    Some(mean_of(&|z| (z - mean).powi(2)).sqrt()).filter(|&spread| spread > 0.0).unwrap_or(1.0)
}

/// Under one λ for all features, the best weights are a combination of the rows, so a large and wide
/// problem can be solved in a basis of those. The result is for the problem as it was given.
fn in_span_of_rows(objective: &Objective, start: &[Double], floor: f64) -> Option<Witnesses> {
    let Objective { rows, units, penalties, .. } = objective;
    let ridge = Penalty { lambda: penalties.first()?.lambda, ..Penalty::NONE };
    let features = penalties.iter().take_while(|&&penalty| penalty == ridge).count();
    if start.len() <= MOST_PARAMETERS || features <= rows.len() {
        return None;
    }
    let z = Mat::from_fn(features, rows.len(), |j, i| rows[i][j]);
    let basis = z.qr().compute_thin_Q();
    let entries = |matrix: Mat<f64>| {
        let all = (0..matrix.nrows() * units).map(|at| matrix[(at / units, at % units)]);
        widened(&Vec::from_iter(all))
    };
    let map = |by: faer::MatRef<'_, f64>, x: &[Double]| {
        let weights = Mat::from_fn(by.ncols(), *units, |j, k| x[j * units + k].rounded());
        [&entries(by * weights), &x[by.ncols() * units..]].concat()
    };
    let within = basis.transpose() * &z;
    let row = |i: usize| [within.col_as_slice(i), &rows[i][features..]].concat();
    let smaller = Objective {
        rows: (0..rows.len()).map(row).collect(),
        penalties: penalties[features - rows.len()..].to_vec(),
        ..objective.clone()
    };
    let found = newton::minimize(&smaller, &map(basis.transpose(), start), floor);
    Some(Witnesses { x: map(basis.as_ref(), &found.x), ..found })
}

/// With orthogonal columns, each weight is its own least-squares one, shrunk and clamped.
#[test]
fn it_brackets_a_known_minimum() {
    let free = Penalty::NONE;
    let penalties = vec![
        free,
        Penalty { l1: 0.1, ..free },
        Penalty { l1: 1.0, ..free },
        Penalty { lambda: 0.1, ..free },
        Penalty { l1: 0.1, upper: 1.0, ..free },
        Penalty { lower: 3.0, ..free },
    ];
    let objective = Objective {
        rows: (0..6).map(|i| (0..6).map(|j| f64::from(i == j)).collect()).collect(),
        units: 1,
        losses: vec![Loss::Huber { width: f64::INFINITY }; 6],
        shares: vec![0.2; 6],
        offsets: widened(&[-2.0; 6]),
        penalties,
    };
    let best = objective.value(&widened(&[2.0, 1.5, 0.0, 1.0, 1.0, 3.0]));
    let bracket = newton::minimize(&objective, &widened(&[0.0; 6]), 0.0).bracket(&objective);
    assert!(
        bracket.width(0.0) <= WIDTH && (bracket.lower / best - 1.0).abs() <= WIDTH,
        "{bracket:?}"
    );
    assert_eq!(objective.dual_value(&widened(&[1e-9, -0.5, -2.0, -1.0, -1.0, 1.0])), 0.0);
}
