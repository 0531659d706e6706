//! Fits to condensed rows and to screened columns agree with the reference backend, which takes neither.

use std::ops::ControlFlow;

use astr::{Dataset, Device, Fit, Labels, Matrix, Problem, Sample, Status, Strengths, Training};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::options;

type Describe = fn(Training<'_>, usize) -> Training<'_>;

/// Rows in double precision, with weights and offsets. The first columns decide the targets.
struct Table {
    rows: Vec<Vec<f64>>,
    causes: Vec<f64>,
}

impl Table {
    fn new(count: usize, features: usize, density: f64) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64((count + features) as u64);
        let mut row = || {
            let mut value = |j: usize| {
                f64::from(j < 8 || random.random_bool(density))
                    * random.random_range(-0.5..1.0)
                    * (1 + j % 3) as f64
            };
            Vec::from_iter((0..=features).map(&mut value))
        };
        let mut rows = Vec::from_iter((0..count).map(|_| row()));
        let cause = |row: &mut Vec<f64>| row.remove(0) + row[0] - row[1] + row[2] / 2.0 - row[3];
        Self { causes: rows.iter_mut().map(cause).collect(), rows }
    }

    fn with(mut self, change: impl Fn(&mut [f64])) -> Self {
        self.rows.iter_mut().for_each(|row| change(row));
        self
    }

    fn data(&self, is_sparse: bool, classes: usize) -> Dataset<'static> {
        let (count, features) = (self.rows.len(), self.rows[0].len());
        let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
        for row in &self.rows {
            for (j, &value) in (0..).zip(row).filter(|(_, value)| **value != 0.0 || !is_sparse) {
                indices.push(j);
                values.push(value);
            }
            offsets.push(values.len() as u64);
        }
        let matrix = match is_sparse {
            true => Matrix::sparse_f64(offsets, indices, values, features).unwrap(),
            false => Matrix::dense_f64(values, features).unwrap(),
        };
        let class =
            |cause: &f64| (cause + classes as f64 / 2.0).floor().clamp(0.0, classes as f64 - 1.0);
        let mut data = match classes {
            0 => Dataset::regression(matrix, self.causes.clone()).unwrap(),
            _ => Dataset::new(
                matrix,
                Labels::from_numbers(Vec::from_iter(self.causes.iter().map(class))).unwrap(),
            )
            .unwrap(),
        };
        if classes <= 2 {
            data =
                data.with_offsets((0..count).map(|row| (row % 5) as f64 / 10.0).collect()).unwrap();
        }
        data.with_weights_f64((0..count).map(|row| (row % 7) as f64 / 3.0).collect()).unwrap()
    }
}

const SETTINGS: [Describe; 6] = [
    |training, _| training,
    |training, _| training.intercept(false),
    |training, _| training.standardize(true),
    |training, features| {
        training.lower_bounds((0..features).map(|j| if j == 5 { 0.01 } else { 0.0 }))
    },
    |training, features| {
        training
            .penalty_factors(
                (0..features)
                    .map(|j| ((j + 1) % 40) as f64 / 20.0)
                    .map(|f| if f > 0.0 { f + 0.5 } else { 1.0 }),
            )
            .unpenalized([6])
    },
    |training, _| training.rows(Sample::from_indices((0..120).filter(|row| row % 4 > 0).collect())),
];

/// Checks that a fit has the reference's minimum, and that its gap is true.
#[track_caller]
fn assert_optimal(fit: &Fit, reference: Training<'_>) {
    let tight = options(|options| (options.tolerance, options.max_passes) = (1e-9, 1e4));
    let best = reference
        .clone()
        .options(tight)
        .lambda(fit.lambda)
        .l1(fit.l1)
        .start(&fit.model)
        .fit()
        .unwrap()
        .report;
    let (report, value) = (&fit.report, best.trace[0].objective.unwrap());
    assert_eq!([report.status, best.status], [Status::Converged; 2], "{report:?}");
    assert!(!best.route.contains(&"condensed") && !best.route.contains(&"screening"));
    assert!((report.objective / value - 1.0).abs() < 1e-6, "{value} {report:?}");
    let gap = report.gap.unwrap();
    assert!(value / best.objective - 1.0 <= gap + 1e-12 && gap <= 1e-6, "{best:?} {report:?}");
}

#[test]
fn condensed_rows_have_the_same_minimum() {
    let nearly_dependent = |row: &mut [f64]| {
        (row[9], row[10], row[11]) = (row[0] + 1e-7 * row[3], 2020.0 + row[10], 0.1)
    };
    for (table, is_sparse) in [
        (Table::new(900, 12, 1.0), false),
        (Table::new(900, 12, 1.0).with(nearly_dependent), false),
        (Table::new(900, 12, 0.2).with(|row| row[3] = row[1] + 1e-6 * row[3]), true),
        (
            Table::new(900, 140, 1.0).with(|row| (row[30], row[100]) = (row[0] - row[20], row[90])),
            false,
        ),
        (Table::new(3000, 70, 0.02).with(|row| row[3] = row[1] + 1e-6 * row[3]), true),
    ] {
        let data = table.data(is_sparse, 0);
        let [ours, theirs] =
            [Device::cpu(), Device::reference()].map(|device| device.upload(&data).unwrap());
        for (describe, [lambda, l1]) in SETTINGS[..5]
            .iter()
            .flat_map(|one| [[0.0, 0.0], [1e-3, 0.0], [1e-4, 1e-2]].map(|both| (one, both)))
        {
            let features = data.features().columns();
            let fit = describe(ours.training(), features).lambda(lambda).l1(l1).fit().unwrap();
            assert_eq!(fit.report.route[0], "condensed");
            assert_optimal(&fit, describe(theirs.training(), features));
        }
    }
}

#[test]
fn c_counts_the_rows_that_were_condensed() {
    let data = Table::new(900, 12, 1.0).data(false, 0);
    let [ours, theirs] = [Device::cpu(), Device::reference()]
        .map(|device| device.upload(&data).unwrap().training().c(0.01).fit().unwrap());
    assert!(
        ours.report.route[0] == "condensed" && (ours.lambda / theirs.lambda - 1.0).abs() < 1e-12
    );
    assert_eq!(ours.report.trace.last().unwrap().sample_size, 900);
}

#[test]
fn folds_that_share_a_pass_or_run_side_by_side_give_the_same_table() {
    let path = [0.3, 0.03, 0.003].map(|l1| Strengths { lambda: 0.0, l1 });
    for data in [Table::new(900, 12, 1.0).data(false, 0), Table::new(150, 900, 0.05).data(true, 2)]
    {
        let tight = options(|options| options.tolerance = 1e-10);
        let [ours, alone, theirs] =
            [Device::cpu(), Device::cpu().with_threads(1), Device::reference()].map(|device| {
                device
                    .upload(&data)
                    .unwrap()
                    .training()
                    .options(tight.clone())
                    .cross_validate_path(4, &path)
                    .unwrap()
            });
        assert_eq!(format!("{ours:?}"), format!("{alone:?}"));
        for (ours, theirs) in ours.iter().zip(theirs) {
            let [a, b] =
                [ours, &theirs].map(|row| row.metrics.rmse.unwrap_or(row.metrics.log_loss));
            assert!(
                ours.status == Status::Converged && (a / b - 1.0).abs() < 1e-4,
                "{ours:?} {theirs:?}"
            );
        }
    }
}

#[test]
fn screened_columns_have_the_same_minimum() {
    let kinds = [
        (Problem::Linear, 0),
        (Problem::Logistic, 2),
        (Problem::SquaredHinge, 2),
        (Problem::Softmax, 3),
    ];
    let tables = [
        (Table::new(120, 1500, 1.0).with(|row| row[20] += 50.0), false),
        (Table::new(200, 2600, 0.03), true),
    ];
    for ((table, is_sparse), (problem, classes)) in
        tables.iter().flat_map(|table| kinds.map(|kind| (table, kind)))
    {
        let data = table.data(*is_sparse, classes);
        let [ours, theirs] =
            [Device::cpu(), Device::reference()].map(|device| device.upload(&data).unwrap());
        for (at, describe) in SETTINGS.iter().enumerate() {
            let [ours, theirs] = [&ours, &theirs].map(|resident| {
                describe(resident.training().problem(problem), data.features().columns())
            });
            let (largest, lambda) = (ours.largest_l1().unwrap(), 1e-3 * (at % 2) as f64);
            let mut fits = ours
                .fit_path(
                    &[0.9, 0.5, 0.45, 0.1].map(|share| Strengths { lambda, l1: share * largest }),
                )
                .unwrap();
            fits.push(ours.lambda(lambda).l1(0.1 * largest).fit().unwrap());
            for fit in fits {
                assert_eq!(fit.report.route[0], "screening", "{problem} {at}");
                assert_optimal(&fit, theirs.clone());
            }
        }
    }
}

#[test]
fn a_fit_that_needs_most_columns_goes_on_with_all() {
    let data = Table::new(400, 500, 1.0).data(false, 2);
    let [ours, theirs] =
        [Device::cpu(), Device::reference()].map(|device| device.upload(&data).unwrap());
    let fit = ours.training().lambda(1e-2).l1(1e-4).fit().unwrap();
    assert!(
        fit.report.route[0] == "screening"
            && fit.model.layers()[0].weights[0].iter().filter(|x| **x != 0.0).count() > 400
    );
    assert!(fit.report.trace.iter().enumerate().all(|(number, at)| at.number == number));
    assert_optimal(&fit, theirs.training());
}

#[test]
fn an_observer_sees_and_stops_a_screened_fit_in_all_its_columns() {
    let data = Table::new(120, 1500, 1.0).data(false, 2);
    let resident = Device::cpu().upload(&data).unwrap();
    let (training, mut last) = (resident.training().lambda(0.0).l1(1e-2), None);
    let fit = training.fit_observed(|progress| {
        last = Some(progress.model());
        if progress.iteration().number < 6 {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    let Fit { report, model, .. } = fit.unwrap();
    assert!(
        report.status == Status::Interrupted && report.gap.is_none() && report.trace.len() == 7,
        "{report:?}"
    );
    assert_eq!(Some(model), last);
    let report =
        training.options(options(|options| options.max_passes = 4.0)).fit().unwrap().report;
    assert!(report.status == Status::MaxPasses && report.gap.is_none(), "{report:?}");
}
