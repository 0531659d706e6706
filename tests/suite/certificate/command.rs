//! Fits a case with `astr train`, and predicts its rows with `astr predict`.

use astr::{Layer, Model, Problem};
use serde_json::Value;

use super::case::Case;
use super::verdict::{Answer, Prediction};
use crate::support::Folder;

/// A table as far as a file and the command's flags can express it. A sparse one is LIBSVM text.
pub fn case(seed: u64) -> Case {
    let mut case = Case { is_single: false, ..Case::table(seed) };
    if case.problem == Problem::Custom {
        case.problem = Problem::Linear;
    }
    if case.is_sparse() {
        case.offsets = None;
    }
    case
}

pub fn fit(case: &Case) -> astr::Result<Answer> {
    let weights = String::from_iter(case.weights.iter().map(|weight| format!("{weight}\n")));
    let (name, text) =
        if case.is_sparse() { ("rows.svm", libsvm(case)) } else { ("rows.csv", csv(case)) };
    let folder = Folder::with(&[(name, &text), ("weights", &weights)]);
    let result = folder.json(&format!("astr train {name} -o model --trace trace {}", flags(case)));
    let layer = Model::load(folder.path("model"))?.layers().remove(0);
    let notices = result["warnings"].as_array().unwrap().iter().map(Value::to_string);
    Ok(Answer {
        status: result["status"].as_str().unwrap().into(),
        objective: result["objective"].as_f64().unwrap(),
        gap: result["gap"].as_f64(),
        is_estimated: result["gap_kind"] == "estimated",
        passes: result["passes"].as_f64().unwrap(),
        notices: notices.collect(),
        route: serde_json::from_value(result["route"].clone()).unwrap(),
        trace: folder.read("trace"),
        layer: for_all_columns(layer, case, &result),
        prediction: predict(&folder, name, case),
    })
}

fn label(case: &Case, row: usize) -> f64 {
    case.targets.get(row).copied().unwrap_or(case.labels[row].into())
}

fn csv(case: &Case) -> String {
    let header = String::from_iter((1..=case.features()).map(|j| format!("x{j},")));
    let lines = case.rows.iter().enumerate().map(|(i, row)| {
        let cells = String::from_iter(row.iter().map(|value| format!("{value},")));
        format!("{cells}{},{},{}\n", case.offset(i), case.weights[i], label(case, i))
    });
    header + "o,w,y\n" + &String::from_iter(lines)
}

fn libsvm(case: &Case) -> String {
    let line = |(i, row): (usize, &Vec<f64>)| {
        // The last column is always written, so that the file has them all.
        let kept = (1..).zip(row).filter(|&(j, &value)| value != 0.0 || j == row.len());
        let pairs = String::from_iter(kept.map(|(j, value)| format!(" {j}:{value}")));
        format!("{}{pairs}\n", label(case, i))
    };
    case.rows.iter().enumerate().map(line).collect()
}

fn flags(case: &Case) -> String {
    let Case { lambda, l1, seed, .. } = case;
    let mut flags =
        format!("--device cpu --lambda {lambda} --tol {} --seed {seed}", case.tolerance());
    let is_logistic = case.problem == Problem::Softmax && case.classes == 2;
    let is_table = !case.is_sparse();
    let optional = [
        (true, format!("--problem {}", if is_logistic { Problem::Logistic } else { case.problem })),
        (case.problem == Problem::Tweedie, format!("--power {}", case.parameter)),
        (*l1 > 0.0, format!("--l1 {l1}")),
        (!case.intercept, "--no-intercept".into()),
        (case.standardize, "--standardize".into()),
        (!is_table, "--weights weights".into()),
        // Whole time stamps would otherwise be left out as ids.
        (is_table, format!("--label y --weight-column w --keep 1..{}", case.features())),
        (is_table && case.offsets.is_some(), "--offset-column o".into()),
        (is_table && case.offsets.is_none(), "--drop o".into()),
    ];
    flags.extend(
        optional.iter().filter(|(applies, _)| *applies).map(|(_, flag)| format!(" {flag}")),
    );
    flags.extend(case.exempt.iter().map(|j| format!(" --unpenalized {}", j + 1)));
    flags
}

/// Gives a weight of 0 to any column that the reader of tables left out.
fn for_all_columns(mut layer: Layer, case: &Case, result: &Value) -> Layer {
    for j in (0..case.features()).filter(|&j| result["columns"][j]["role"] == "left_out") {
        layer.weights.iter_mut().for_each(|unit| unit.insert(j, 0.0));
    }
    layer
}

/// Takes the printed means or probabilities back to scores.
fn predict(folder: &Folder, name: &str, case: &Case) -> Prediction {
    let has_probabilities = case.problem == Problem::Softmax;
    let flag = if has_probabilities { "--probabilities" } else { "" };
    let printed = folder.run(&format!("astr predict model {name} {flag}"), 0).0;
    let lines = printed.lines().skip(has_probabilities.into());
    if case.problem == Problem::SquaredHinge {
        return Prediction::Labels(lines.map(|line| line.parse().unwrap()).collect());
    }
    let ln = |number: &f64| number.max(f64::MIN_POSITIVE).ln();
    let scores = lines.enumerate().flat_map(|(i, line)| {
        let cells = Vec::from_iter(line.split(',').map(|cell| cell.parse::<f64>().unwrap()));
        match &cells[..] {
            [mean] if case.problem == Problem::Linear => vec![mean - case.offset(i)],
            [mean] => vec![ln(mean) - case.offset(i)],
            [_label, first, second] => vec![ln(second) - ln(first) - case.offset(i)],
            _ => cells[1..].iter().map(ln).collect(),
        }
    });
    Prediction::Scores(scores.collect())
}
