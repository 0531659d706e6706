//! Fits a case through the library.

use astr::{CustomLoss, Dataset, Device, Fit, GapKind, Labels, Matrix, Problem, Result, Training};

use super::case::Case;
use super::verdict::{Answer, Prediction};
use crate::support::{HUBER_WGSL, huber, options};

pub fn fit(device: &Device, case: &Case) -> Result<Answer> {
    let data = dataset(case)?;
    let resident = device.upload(&data)?;
    let Fit { model, report, notices, .. } = describe(case, resident.training()).fit()?;
    let trace = report.trace.iter().map(|at| {
        let (passes, objective, gap) = (at.work.passes, at.objective, at.gap);
        format!("{passes:.1} passes, {} rows: F {objective:?}, gap {gap:?}\n", at.sample_size)
    });
    Ok(Answer {
        status: report.status.to_string(),
        objective: report.objective,
        gap: report.gap,
        is_estimated: report.gap_kind == Some(GapKind::Estimated),
        passes: report.work.passes,
        notices,
        route: report.route.iter().map(|&stage| stage.into()).collect(),
        trace: trace.collect(),
        layer: model.layers().remove(0),
        prediction: Prediction::Scores(model.scores(data.features())?),
    })
}

fn describe<'a>(case: &Case, training: Training<'a>) -> Training<'a> {
    let training = match case.problem {
        Problem::Softmax => training,
        Problem::Custom => {
            training.loss(CustomLoss::new(huber, HUBER_WGSL).with_parameter(case.parameter))
        }
        problem => training.problem(problem).power(case.parameter),
    };
    training
        .lambda(case.lambda)
        .l1(case.l1)
        .unpenalized(case.exempt.clone())
        .penalty_factors(case.limits.iter().map(|limits| limits[0]))
        .lower_bounds(case.limits.iter().map(|limits| limits[1]))
        .upper_bounds(case.limits.iter().map(|limits| limits[2]))
        .intercept(case.intercept)
        .standardize(case.standardize)
        .options(options(|options| {
            (options.tolerance, options.seed) = (case.tolerance(), case.seed)
        }))
}

fn singles(numbers: &[f64]) -> Vec<f32> {
    numbers.iter().map(|&number| number as f32).collect()
}

fn matrix(case: &Case) -> Result<Matrix<'static>> {
    let columns = case.features();
    if !case.is_sparse() {
        return match case.is_single {
            true => Matrix::dense(singles(&case.rows.concat()), columns),
            false => Matrix::dense_f64(case.rows.concat(), columns),
        };
    }
    let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in &case.rows {
        for (column, &value) in row.iter().enumerate().filter(|(_, value)| **value != 0.0) {
            indices.push(column as u32);
            values.push(value);
        }
        offsets.push(values.len() as u64);
    }
    match case.is_single {
        true => Matrix::sparse(offsets, indices, singles(&values), columns),
        false => Matrix::sparse_f64(offsets, indices, values, columns),
    }
}

fn dataset(case: &Case) -> Result<Dataset<'static>> {
    let data = if case.targets.is_empty() {
        Dataset::new(
            matrix(case)?,
            Labels::from_numbers(case.labels.iter().map(|&k| f64::from(k)))?,
        )
    } else {
        Dataset::regression(matrix(case)?, case.targets.clone())
    };
    let data = case.offsets.clone().into_iter().try_fold(data?, Dataset::with_offsets)?;
    match case.is_single {
        true => data.with_weights(singles(&case.weights)),
        false => data.with_weights_f64(case.weights.clone()),
    }
}
