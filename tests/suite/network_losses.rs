//! Networks under every loss, and on targets of any offset and scale.

use astr::{CustomLoss, Dataset, Device, Fit, Model, Problem};

use crate::support::{Folder, HUBER_WGSL, Rows, gpu, huber, options};

/// Uniform features, and for each row a score that no straight line predicts, with some noise.
fn saddle(rows: usize) -> (Dataset<'static>, Vec<f64>) {
    let rows = Rows::random(rows, 3, 2);
    let scores = rows.0.iter().map(|(z, label)| f64::from(2.0 * z[0] * z[1] + 0.1 * *label as f32));
    (rows.dense(), scores.collect())
}

fn with_targets(
    data: &Dataset<'static>,
    targets: impl IntoIterator<Item = f64>,
) -> Dataset<'static> {
    Dataset::regression(data.features().clone(), targets.into_iter().collect()).unwrap()
}

/// The share of the best constant's loss that a fit has left.
fn left(Fit { report, .. }: &Fit) -> f64 {
    report.objective / report.trace[0].objective.unwrap()
}

#[test]
fn targets_of_any_offset_and_scale_are_learnt_under_a_penalty() {
    let (plain, scores) = saddle(1000);
    let epochs = options(|options| options.epochs = Some(15.0));
    for (offset, scale) in
        [(0.0, 1.0), (1e5, 1.0), (-1e11, 1.0), (0.0, 1e-12), (1.0, 1e-6), (3e9, 1e7)]
    {
        let data = with_targets(&plain, scores.iter().map(|score| offset + scale * score));
        for device in [Device::cpu()].into_iter().chain((offset == -1e11).then(gpu)) {
            let resident = device.upload(&data).unwrap();
            let training = resident.training().network(&[16, 16]).options(epochs.clone());
            let fit = training.lambda(1e-5).fit().unwrap();
            let error = fit.model.evaluate(&data).unwrap().rmse.unwrap();
            assert!(error < 0.15 * scale, "{offset} {scale}: {error}");
            // What F has beyond the loss is the penalty, which is small.
            let share = error * error / 2.0 / fit.report.objective;
            assert!((0.5..=1.0001).contains(&share), "{offset} {scale}: {share}");
        }
    }
}

#[test]
fn a_few_slips_in_correlated_columns_do_not_upset_the_steps() {
    let rows =
        Rows::random(20_000, 8, 2).map(|_, z, _| (1..4).for_each(|j| z[j] = z[0] + z[j] / 30.0));
    let targets =
        Vec::from_iter(rows.0.iter().map(|(z, y)| f64::from(z[0] + z[4] * z[5] + 0.2 * *y as f32)));
    let slipped =
        rows.clone().map(|at, z, _| z[1 + at % 2] += if at % 9999 == 5 { 30.0 } else { 0.0 });
    let [clean, upset] = [rows, slipped].map(|rows| {
        let data = with_targets(&rows.dense(), targets.clone());
        let epochs = options(|options| options.epochs = Some(4.0));
        left(
            &Device::cpu()
                .upload(&data)
                .unwrap()
                .training()
                .network(&[64; 3])
                .options(epochs)
                .fit()
                .unwrap(),
        )
    });
    assert!(upset < 1.5 * clean, "{upset} {clean}");
}

#[test]
fn a_log_link_learns_any_scale_with_an_exposure() {
    let (plain, scores) = saddle(1000);
    let offsets = Vec::from_iter((0..1000).map(|row| 9.0 + f64::from(row % 5) / 2.0));
    let epochs = options(|options| options.epochs = Some(15.0));
    for problem in [Problem::Poisson, Problem::Gamma, Problem::Tweedie] {
        for scale in [1e-12, 1e-4, 1e3] {
            let means =
                scores.iter().zip(&offsets).map(|(score, offset)| scale * (score + offset).exp());
            let data = with_targets(&plain, means).with_offsets(offsets.clone()).unwrap();
            let resident = Device::cpu().upload(&data).unwrap();
            let training =
                resident.training().problem(problem).network(&[16, 16]).options(epochs.clone());
            let (free, penalised) = (training.fit().unwrap(), training.lambda(1e-5).fit().unwrap());
            assert!(left(&free).max(left(&penalised)) < 0.1, "{problem} {scale}: {free:?}");
            let deviance = free.model.evaluate(&data).unwrap().deviance.unwrap();
            assert!(
                (deviance / 2.0 / free.report.objective - 1.0).abs() < 1e-3,
                "{problem} {scale}"
            );
        }
    }
}

#[test]
fn a_callers_loss_trains_a_network_alike_on_the_gpu() {
    let (plain, scores) = saddle(600);
    let data = with_targets(&plain, scores.iter().map(|score| 500.0 + 10.0 * score));
    let [cpu, card] = [Device::cpu(), gpu()].map(|device| {
        let resident = device.upload(&data).unwrap();
        let loss = CustomLoss::new(huber, HUBER_WGSL).with_parameter(2.0);
        let training =
            resident.training().loss(loss).network(&[12]).activation(astr::Activation::Tanh);
        training.options(options(|options| options.epochs = Some(12.0))).fit().unwrap()
    });
    assert!(left(&cpu).max(left(&card)) < 0.1, "{} {}", left(&cpu), left(&card));
    let rmse = Model::from_json(&cpu.model.to_json()).unwrap().evaluate(&data).unwrap().rmse;
    assert!(rmse.unwrap() < 2.0, "{rmse:?}");
}

#[test]
fn hidden_layers_alone_leave_other_problems_linear_in_the_library() {
    let data = saddle(100).0;
    let fit = Device::cpu().upload(&data).unwrap().training().hidden_layers(&[4, 4]).fit().unwrap();
    assert_eq!((fit.model.layers().len(), fit.model.activation()), (1, None));
}

#[test]
fn the_command_gives_hidden_layers_to_every_problem() {
    let line = |(at, (z, _)): (usize, &(Vec<f32>, u32))| {
        let (product, years) = (z[0] * z[1], 1 + at % 3);
        let (sign, third) = (
            product > 0.0,
            ["low", "mid", "high"][usize::from(product > -0.1) + usize::from(product > 0.1)],
        );
        format!(
            "{},{},{years},{sign},{third},{}\n",
            z[0],
            z[1],
            years as f32 * (2.0 * product).exp()
        )
    };
    let rows = String::from_iter(Rows::random(800, 2, 2).0.iter().enumerate().map(line));
    let folder = Folder::with(&[("rows.csv", &format!("a,b,years,sign,third,amount\n{rows}"))]);
    let (two, three) = ("--label sign --drop 3,5,6", "--label third --drop 3,4,6");
    let counts = "--label amount --drop 4,5 --exposure-column years";
    for (problem, columns) in [
        ("logistic", "--label sign --drop 5,6 --exposure-column years"),
        ("nls", two),
        ("squared-hinge", two),
        ("squared-hinge", three),
        ("softmax", three),
        ("linear", "--label amount --drop 4,5"),
        ("poisson", counts),
        ("gamma", counts),
        ("tweedie", counts),
    ] {
        let line = format!("astr train rows.csv {columns} --problem {problem} --test rows.csv");
        let (linear, fit) =
            (folder.json(&line), folder.json(&format!("{line} --hidden 24,24 -o model")));
        let error = |fit: &serde_json::Value| {
            let test = &fit["test"];
            test["deviance"].as_f64().unwrap_or_else(|| 1.0 - test["accuracy"].as_f64().unwrap())
        };
        assert!(fit["problem"] == problem && fit["status"] == "early_stop", "{fit}");
        assert!(error(&fit) < error(&linear) / 4.0, "{fit} {linear}");
        let (text, model) = (folder.read("model"), Model::load(folder.path("model")).unwrap());
        assert!(text.starts_with("{\"format_version\":3,") && model.to_json() == text);
        assert_eq!(folder.run("astr predict model rows.csv", 0).0.lines().count(), 800);
    }
    let alone = folder.json(&format!("astr train rows.csv {two} --hidden 8"));
    assert!(alone["problem"] == "mlp" && alone["hidden"][0] == 8, "{alone}");
}
