//! Shows that a problem has no minimum, by finding a direction in which F falls for ever.
//!
//! Such a direction moves only parameters without a penalty. It lowers no *margin* of a row whose loss
//! has a tail, raises some, and leaves the scores of the other rows as they are. Those conditions are
//! linear, so the sum of their squared violations is one more problem for the reference's own method.

use super::double::Double;
use super::loss::Loss;
use super::newton;
use super::objective::Objective;
use super::penalty::Penalty;

/// A mean squared violation below this is rounding, when the margins rise by 1 on average.
const MET: f64 = 1e-26;

pub fn has_direction(objective: &Objective) -> bool {
    let (free, units) = (objective.free_columns(), objective.units);
    // A softmax ignores what all its scores share, so its first unit can stand still.
    let moving = usize::from(units > 1)..units;
    let (mut margins, mut fixed) = (Vec::new(), Vec::new());
    for (row, &loss) in objective.rows.iter().zip(&objective.losses) {
        let times = |factor: &dyn Fn(usize) -> f64| {
            Vec::from_iter(
                free.iter().flat_map(|&j| moving.clone().map(move |k| row[j] * factor(k))),
            )
        };
        match loss {
            Loss::Logistic { sign } => margins.push(times(&|_| sign)),
            Loss::Zero { .. } => margins.push(times(&|_| -1.0)),
            Loss::Softmax { label } => margins.extend(
                (0..units)
                    .filter(|&other| other != label)
                    .map(|other| times(&|k| f64::from(k == label) - f64::from(k == other))),
            ),
            _ => fixed.push(times(&|_| 1.0)),
        }
    }
    let dimension = free.len() * moving.len();
    if margins.is_empty() || dimension == 0 {
        return false;
    }
    let mean = |at: usize| {
        margins.iter().map(|row| Double::from(row[at])).sum::<Double>().rounded()
            / margins.len() as f64
    };
    let mean = Vec::from_iter((0..dimension).map(mean));

    let (at_least, exactly) = (Loss::Hinge { sign: 1.0 }, Loss::Huber { width: f64::INFINITY });
    let kinds = [(margins, at_least, 0.0), (fixed, exactly, 0.0), (vec![mean], exactly, -1.0)];
    let (rows, losses, offsets): (Vec<_>, _, _) = kinds
        .into_iter()
        .flat_map(|(rows, loss, offset)| {
            rows.into_iter().map(move |row| (row, loss, Double::from(offset)))
        })
        .collect();
    let (shares, penalties) =
        (vec![1.0 / rows.len() as f64; rows.len()], vec![Penalty::NONE; dimension]);
    let violation = Objective { rows, units: 1, losses, shares, offsets, penalties };
    let found = newton::minimize(&violation, &vec![0.0.into(); dimension], MET / super::WIDTH);
    violation.value(&found.x) <= MET
}
