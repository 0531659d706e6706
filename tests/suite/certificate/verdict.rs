//! Judges what a fit says against the reference.

use astr::{Layer, Problem};

use super::case::Case;
use super::reference::{Bracket, Reference, WIDTH};

/// The values of F that are compared are themselves rounded, and the bracket has a width.
const SLACK: f64 = 10.0 * WIDTH;
/// A fit with a penalty, or of probabilities, is never called exact. This share of the best constant's
/// loss only keeps an infimum of 0 from being divided by.
const NEVER_EXACT: f64 = 1e-20;

/// What a user gets from a fit.
pub struct Answer {
    pub status: String,
    pub objective: f64,
    pub gap: Option<f64>,
    pub is_estimated: bool,
    pub passes: f64,
    pub notices: Vec<String>,
    pub route: Vec<String>,
    pub trace: String,
    pub layer: Layer,
    pub prediction: Prediction,
}

/// What the model gives for the rows that it was fitted to.
pub enum Prediction {
    /// Before any offsets.
    Scores(Vec<f64>),
    /// The command prints no more for a hinge.
    Labels(Vec<u32>),
}

#[derive(Debug, Default)]
pub struct Verdict {
    /// The case and how its fit ended, in one line.
    pub story: String,
    pub route: Vec<String>,
    pub converged: bool,
    pub has_no_minimum: bool,
    /// Whether the fit is within the tolerance, but rightly says `precision_limit`: the terms of its scores
    /// cancel so far that F cannot be recomputed from the model with a digit to spare.
    pub is_beyond_doubles: bool,
    pub is_estimated: bool,
    pub was_handed_over: bool,
    /// The true gap over the reported one.
    pub closeness: f64,
    /// What the fit said that is not true.
    pub falsehoods: Vec<String>,
    /// Why the case could not be judged.
    pub failure: Option<String>,
}

impl Verdict {
    /// A fit that may be exact has its gap relative to at least `exact_fit` times the best constant's F.
    pub fn new(case: &Case, answer: &Answer, exact_fit: f64) -> Self {
        let reference = Reference::new(case, &answer.layer);
        let Answer { status, passes, notices, .. } = answer;
        let mut verdict = Self {
            story: format!("{case}: {status} after {passes:.0} passes"),
            route: answer.route.clone(),
            converged: status == "converged",
            has_no_minimum: reference.has_no_minimum(),
            is_estimated: answer.is_estimated,
            was_handed_over: notices.iter().any(|notice| notice.contains("ended on the CPU")),
            ..Self::default()
        };
        if verdict.converged && !answer.gap.is_some_and(|gap| gap <= case.tolerance()) {
            verdict.falsehoods.push(format!("it converged with a gap of {:?}", answer.gap));
        }
        if verdict.has_no_minimum && answer.gap.is_none() {
            return verdict;
        }

        let may_be_exact = !reference.has_penalty() && case.problem != Problem::Softmax;
        let constant = if case.targets.is_empty() { 1.0 } else { reference.best_constant() };
        let floor = constant * if may_be_exact { exact_fit } else { NEVER_EXACT };
        let (value, bracket @ Bracket { lower, .. }) =
            (reference.value(), reference.minimum(floor));
        let scale = lower.max(floor);
        let truth = (value - lower) / scale;
        // The fit is held to the lower bound, so a wide bracket could never let it pass.
        let judged = case.tolerance().min(answer.gap.unwrap_or(1.0));
        let is_proved = bracket.width(floor) <= WIDTH + judged / 100.0;
        if !is_proved || truth < -SLACK {
            verdict.failure =
                Some(format!("the reference proved only {bracket:?} for F = {value}"));
            return verdict;
        }
        verdict.story += &format!(", true gap {truth:.1e}");
        verdict.is_beyond_doubles = status == "precision_limit"
            && truth <= case.tolerance()
            && 10.0 * reference.scatter() > case.tolerance() * scale;
        let Some(reported) = answer.gap else { return verdict };

        verdict.closeness = (truth - SLACK) / reported;
        if truth - SLACK > reported {
            verdict.falsehoods.push(format!("the reported gap is {reported:.1e}"));
        }
        let tolerated = case.tolerance().max(reported) + SLACK;
        let mut compare = |source: &str, value: f64| {
            let error = (answer.objective - value).abs() / scale;
            if error > tolerated || error.is_nan() {
                verdict
                    .falsehoods
                    .push(format!("F from the {source} is {error:.1e} from the reported one"));
            }
        };
        compare("weights", value);
        match &answer.prediction {
            Prediction::Scores(scores) => compare("predictions", reference.value_with(scores)),
            Prediction::Labels(labels) if agree(case, labels, &reference.scores()) => {}
            Prediction::Labels(_) => {
                verdict.falsehoods.push("a label is not the weights' own".into())
            }
        }
        if verdict.converged
            && case.lambda + case.l1 == 0.0
            && !case.has_bounds()
            && !reference.has_least_norm()
        {
            verdict.falsehoods.push("the weights are not those of least norm".into());
        }
        verdict
    }

    pub fn ended_short(&self) -> bool {
        !self.converged && !self.has_no_minimum && self.failure.is_none()
    }
}

/// Whether each label is on the side of its score, unless that score is next to 0.
fn agree(case: &Case, labels: &[u32], scores: &[f64]) -> bool {
    let suits = |i: usize| {
        let score = scores[i] + case.offset(i);
        score.abs() < 1e-4 || labels[i] == u32::from(score > 0.0)
    };
    labels.len() == scores.len() && (0..labels.len()).all(suits)
}
