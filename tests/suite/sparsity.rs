//! The L1 penalty, paths, and columns that no penalty acts on.

use astr::{Dataset, Device, Matrix, Method, Problem, Status, Strengths};

use crate::support::{Folder, Rows, assert_gap, on_each_device, options};

on_each_device!(
    orthogonal_columns_are_soft_thresholded,
    a_path_starts_where_the_first_weight_leaves_zero
);

/// With columns of ±1 that are orthogonal, each weight is its own least-squares one, shrunk.
fn orthogonal_columns_are_soft_thresholded(device: &Device) {
    let sign = |row: usize, j: usize| {
        if (row & (j + 1)).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 }
    };
    let plain = Vec::from_iter((0..100).map(|j| f64::from(j - 50) / 25.0));
    let features = Vec::from_iter((0..128 * 100).map(|at| sign(at / 100, at % 100) as f32));
    let targets = (0..128).map(|row| 7.0 + (0..100).map(|j| plain[j] * sign(row, j)).sum::<f64>());
    let data =
        Dataset::regression(Matrix::dense(features, 100).unwrap(), targets.collect()).unwrap();
    let resident = device.upload(&data).unwrap();
    for (lambda, l1) in [(0.0, 1.5), (0.5, 0.1), (0.5, 0.0)] {
        let fit = resident.training().lambda(lambda).l1(l1).unpenalized([51, 3]).fit().unwrap();
        assert_eq!(fit.report.status, Status::Converged);
        for (j, (&weight, &plain)) in
            fit.model.layers()[0].weights[0].iter().zip(&plain).enumerate()
        {
            let shrunk = (plain - plain.clamp(-l1, l1)) / (1.0 + 2.0 * lambda);
            let expected = if [3, 51].contains(&j) { plain } else { shrunk };
            assert!(
                (weight - expected).abs() < 2e-3
                    && (l1 == 0.0 || (weight == 0.0) == (expected == 0.0)),
                "{j}: {weight}"
            );
        }
    }
}

fn a_path_starts_where_the_first_weight_leaves_zero(device: &Device) {
    for (classes, problem) in
        [(2, Problem::Logistic), (3, Problem::Softmax), (3, Problem::SquaredHinge)]
    {
        let data = Rows::random(200, 9, classes).sparse();
        let resident = device.upload(&data).unwrap();
        let training = resident.training().problem(problem);
        let largest = training.largest_l1().unwrap();
        let path = [1.001, 0.98, 0.1].map(|share| Strengths { lambda: 0.0, l1: share * largest });
        let fits = training.fit_path(&path).unwrap();
        let count = |at: usize| {
            fits[at].model.layers()[0].weights.iter().flatten().filter(|&&w| w != 0.0).count()
        };
        assert!(count(0) == 0 && (1..3).contains(&count(1)) && count(2) > 5, "{problem}: {fits:?}");
        let cold = training.l1(path[2].l1).fit().unwrap();
        for fit in fits.iter().chain([&cold]) {
            assert!(
                fit.lambda == 0.0 && fit.report.status == Status::Converged,
                "{problem}: {:?}",
                fit.report
            );
        }
        assert_gap(cold.report.objective, fits[2].report.objective);
    }
}

#[test]
fn l1_is_refused_where_it_cannot_work() {
    let data = Rows::random(50, 3, 2).dense();
    let resident = Device::cpu().upload(&data).unwrap();
    let training = resident.training().l1(0.01);
    for refused in [
        training.clone().problem(Problem::Nls),
        training.clone().problem(Problem::Mlp),
        training.clone().options(options(|options| options.method = Method::Sgd)),
        training.clone().unpenalized([3]),
        training.l1(f64::NAN),
    ] {
        assert!(matches!(refused.fit(), Err(astr::Error::Invalid(_))));
    }
}

#[test]
fn the_command_chooses_l1_and_spares_a_factor() {
    // Only the first of 30 columns bears on the target.
    let drawn = Rows::random(120, 31, 2).0;
    let rows = drawn.iter().enumerate().map(|(at, (row, _))| {
        let cells = String::from_iter(row[..30].iter().map(|cell| format!("{cell},")));
        format!("{cells}{},{}\n", ["a", "b", "c"][at % 3], 3.0 * row[0] + row[30])
    });
    let header = String::from_iter((0..30).map(|j| format!("x{j},"))) + "kind,label\n";
    let folder = Folder::with(&[("a.csv", &(header + &String::from_iter(rows)))]);
    let result = folder.json("astr train a.csv --l1 auto --unpenalized kind --summary");
    assert_eq!(
        (result["cross_validation"].as_array().unwrap().len(), &result["lambda"]),
        (50, &0.0.into())
    );
    assert!(
        result["nonzero"].as_u64().unwrap() < 20 && result["status"] == "converged",
        "{result}"
    );
    let estimate = |at: usize| result["coefficients"][at]["estimate"].as_f64().unwrap();
    assert!(estimate(1) > 2.0 && (31..34).any(|at| estimate(at) != 0.0));

    // How many columns of noise get in depends on the folds. But they must be just those that the lasso
    // takes at the best λ₁ of the search: a weight is zero unless its gradient has reached λ₁.
    let (l1, table) =
        (result["l1"].as_f64().unwrap(), result["cross_validation"].as_array().unwrap());
    let deviance = |row: &&serde_json::Value| row["deviance"].as_f64().unwrap();
    assert_eq!(table.iter().min_by(|a, b| deviance(a).total_cmp(&deviance(b))).unwrap()["l1"], l1);
    let residual = |at: usize, row: &[f32]| {
        let score: f64 = (0..30).map(|j| estimate(1 + j) * f64::from(row[j])).sum();
        f64::from(3.0 * row[0] + row[30]) - (estimate(0) + score + estimate(31 + at % 3))
    };
    for j in 0..30 {
        let terms =
            drawn.iter().enumerate().map(|(at, (row, _))| residual(at, row) * f64::from(row[j]));
        let (pull, weight) = (terms.sum::<f64>() / 120.0 / l1, estimate(1 + j));
        let is_optimal =
            if weight == 0.0 { pull.abs() < 1.0 } else { (pull - weight.signum()).abs() < 1e-3 };
        assert!(is_optimal, "x{j}: {weight}, {pull}");
    }
    assert!(result["coefficients"][1]["standard_error"].is_null());
    assert!(result["warnings"].to_string().contains("no standard errors: a penalty"));
    assert!(
        folder.run("astr train a.csv --l1 0.1 --unpenalized colour", 1).1.contains("\"colour\"")
    );
}
