//! Deep networks: their steps on each device, early stopping, and their files and flags.

use std::ops::ControlFlow;

use astr::{Activation, Dataset, Device, Fit, Method, Model, Problem, Resident, Status, Training};

use crate::support::{Folder, Rows, gpu, options};

fn network<'a>(resident: &'a Resident<'a>, hidden: &[usize]) -> Training<'a> {
    resident.training().problem(Problem::Mlp).hidden_layers(hidden)
}

fn for_epochs(training: Training<'_>, epochs: f64) -> Fit {
    training.options(options(|options| options.epochs = Some(epochs))).fit().unwrap()
}

/// The exclusive or of the signs of the first two features.
fn xor(rows: usize, features: usize) -> Rows {
    Rows::random(rows, features, 2).map(|_, row, label| *label = u32::from(row[0] * row[1] > 0.0))
}

fn in_other_units(rows: Rows) -> Rows {
    rows.map(|_, row, _| (row[0], row[1]) = (5000.0 + 300.0 * row[0], row[1] / 1000.0))
}

/// The fits of the reference, the CPU and the GPU. The reference's steps are taken by the host, in f64.
fn on_all_devices(data: &Dataset<'_>, hidden: &[usize], lambda: f64, epochs: f64) -> [Fit; 3] {
    [Device::reference(), Device::cpu(), gpu()].map(|device| {
        let resident = device.upload(data).unwrap();
        for_epochs(network(&resident, hidden).activation(Activation::Tanh).lambda(lambda), epochs)
    })
}

#[track_caller]
fn assert_same_steps(fits: [Fit; 3]) {
    let [reference, others @ ..] = fits.map(|fit| fit.report);
    assert!(reference.objective < reference.trace[0].objective.unwrap(), "{reference:?}");
    for other in others {
        assert!(
            (other.objective / reference.objective - 1.0).abs() < 1e-4,
            "{other:?} {reference:?}"
        );
    }
}

#[test]
fn each_device_takes_the_steps_of_the_reference() {
    let thinned = Rows::random(300, 260, 3).map(|at, row, _| {
        row.iter_mut().enumerate().filter(|(j, _)| (at + j) % 40 != 0).for_each(|(_, z)| *z = 0.0);
    });
    let weights = (0..300).map(|at| (at % 3) as f32).collect();
    let plain = xor(300, 3).dense();
    let targets = (0..300).map(|at| 7e4 + 1e4 * f64::from(plain.labels().indices()[at])).collect();
    for (data, hidden, lambda) in [
        (in_other_units(xor(300, 5)).dense().with_weights(weights).unwrap(), &[9, 20][..], 1e-7),
        (thinned.sparse(), &[7], 1e-3),
        (Dataset::regression(plain.features().clone(), targets).unwrap(), &[6, 5, 4], 0.0),
    ] {
        assert_same_steps(on_all_devices(&data, hidden, lambda, 5.0));
    }
    assert_same_steps(on_all_devices(&Rows::random(130, 6, 2).dense(), &[1030, 12], 0.0, 2.0));
}

/// Steps through two units after a thousand are chaotic: in five epochs the reference itself turns a
/// change in the last bit of one feature into one of percents in F. So the devices can only agree for
/// an epoch. After that, each must still gain, and report the loss of the model that it returns.
#[test]
fn each_device_descends_through_a_bottleneck() {
    for data in [xor(130, 2).dense(), Rows::random(130, 6, 2).dense()] {
        assert_same_steps(on_all_devices(&data, &[1030, 2], 0.0, 1.0));
        for Fit { model, report, .. } in on_all_devices(&data, &[1030, 2], 0.0, 5.0) {
            let loss = model.evaluate(&data).unwrap().log_loss;
            assert!(loss < report.trace[0].objective.unwrap(), "{report:?}");
            assert!((report.objective / loss - 1.0).abs() < 1e-5, "{loss} {report:?}");
        }
    }
}

#[test]
fn weights_stay_on_the_card_through_few_round_trips() {
    let data = xor(100_000, 3).dense();
    let fit = for_epochs(network(&gpu().upload(&data).unwrap(), &[12, 12]), 1.0);
    assert!(fit.round_trips <= 25 && fit.report.objective < 0.5, "{fit:?}");
}

/// Four rectifiers a layer are barely enough, and some starts end in a poor local minimum on any device.
#[test]
fn a_narrow_network_learns_xor_from_most_starts_and_alike_on_the_gpu() {
    let data = xor(100_000, 3).dense();
    let fit = |device: Device, seed: u64| {
        let options = options(|options| (options.epochs, options.seed) = (Some(1.0), seed));
        network(&device.upload(&data).unwrap(), &[4, 4]).options(options).fit().unwrap()
    };
    let values = Vec::from_iter((0..10).map(|seed| fit(Device::cpu(), seed).report.objective));
    assert!(values.iter().filter(|&&value| value < 0.1).count() >= 7, "{values:?}");
    let Fit { round_trips, report, .. } = fit(gpu(), 0);
    assert!(round_trips <= 25 && (report.objective / values[0] - 1.0).abs() < 1e-4, "{report:?}");
}

#[test]
fn xor_is_learnt_in_any_units_by_every_activation_and_by_adam() {
    for data in [xor(1000, 2).dense(), in_other_units(xor(1000, 2)).dense()] {
        let resident = Device::cpu().upload(&data).unwrap();
        for activation in [Activation::Sigmoid, Activation::Tanh, Activation::Relu] {
            for method in [Method::Astr, Method::Adam] {
                let options = options(|o| {
                    (o.method, o.epochs, o.step_size, o.batch_size) =
                        (method, Some(30.0), 0.05, Some(50));
                });
                let training = network(&resident, &[16, 8]).activation(activation);
                let Fit { model, report, .. } = training.options(options).fit().unwrap();
                let metrics = model.evaluate(&data).unwrap();
                assert!(metrics.accuracy > 0.95, "{activation} {method:?}: {metrics:?}");
                assert!((report.objective - metrics.log_loss).abs() < 1e-5, "{report:?}");
            }
        }
    }
}

#[test]
fn the_objective_never_rises_and_the_sample_reaches_all_rows() {
    let data = in_other_units(xor(3000, 3)).dense();
    let (resident, mut values) = (Device::cpu().upload(&data).unwrap(), Vec::new());
    let training = network(&resident, &[8, 8]).activation(Activation::Tanh).lambda(1e-5);
    let fit = training.fit_observed(|progress| {
        let model = progress.model();
        let layers = model.layers().into_iter();
        let all = layers.flat_map(|layer| [layer.weights.concat(), layer.biases].concat());
        let squares: f64 = all.map(|x| x * x).sum();
        values.push(model.evaluate(&data).unwrap().log_loss + 1e-5 * squares);
        let is_full = progress.iteration().sample_size == 3000;
        if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let report = fit.unwrap().report;
    assert_eq!(report.status, Status::Interrupted);
    assert!(values.is_sorted_by(|earlier, later| *later <= earlier * (1.0 + 1e-6)), "{values:?}");
    assert!((report.objective / values[values.len() - 1] - 1.0).abs() < 1e-5, "{values:?}");
}

#[test]
fn early_stopping_keeps_the_best_model_even_if_interrupted() {
    let data = Rows::random(1000, 20, 2).dense();
    let resident = Device::cpu().upload(&data).unwrap();
    let training = network(&resident, &[32, 32]).validation_fraction(0.2);
    let whole = training.fit().unwrap();
    let trace = &whole.report.trace;
    let loss = |at: &&astr::Iteration| at.validation_loss.unwrap();
    let best = trace.iter().min_by(|a, b| loss(a).total_cmp(&loss(b))).unwrap();
    assert_eq!(whole.report.status, Status::EarlyStop);
    assert!(best.number > 0 && best.number + 2 < trace.len(), "{trace:?}");
    assert_eq!(Some(whole.report.objective), best.objective);

    let cut = training.fit_observed(|progress| match progress.iteration().number > best.number {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    });
    let cut = cut.unwrap();
    assert!(cut.report.status == Status::Interrupted && cut.model == whole.model);
}

#[test]
fn the_command_stops_early_unless_told_how_far_to_go() {
    let folder = Folder::with(&[("rows", &Rows::random(1000, 8, 3).libsvm())]);
    for (flags, status, warns) in [
        ("", "early_stop", false),
        ("--lambda 1e-5", "early_stop", false),
        ("-c 100 --max-seconds 50", "early_stop", false),
        ("--epochs 2", "max_passes", false),
        ("--epochs 2 --method adam", "max_passes", false),
        ("--max-passes 9", "max_passes", true),
        ("--method adam --step-size 0.03 --validation-fraction 0.2", "early_stop", false),
    ] {
        let fit = folder.json(&format!("astr train rows --problem mlp --hidden 16,8 {flags}"));
        assert_eq!(fit["status"], status, "{flags}");
        assert_eq!(fit["warnings"][0].is_string(), warns, "{flags}: {fit}");
    }
    let fit = folder.json("astr train rows --problem mlp --max-passes 0");
    assert!(fit["warnings"].to_string().contains("no better than a constant"), "{fit}");
    for (flags, status) in [
        ("--hidden 4,0", 2),
        ("--activation swish", 2),
        ("--epochs 0", 2),
        ("--validation-fraction 1", 1),
        ("--validation-fraction 1e-9", 1),
    ] {
        folder.run(&format!("astr train rows --problem mlp {flags}"), status);
    }
}

#[test]
fn no_warning_advises_a_longer_run_to_a_network_that_may_overfit() {
    let folder = Folder::with(&[("rows", &Rows::random(400, 40, 2).libsvm())]);
    for flags in ["--max-passes 40", "--max-passes 44 --validation-fraction 0.2"] {
        let fit = folder.json(&format!("astr train rows --hidden 32,32 {flags}"));
        let warnings = fit["warnings"].to_string();
        assert!(warnings.contains("max_passes") && !warnings.contains("raise"), "{fit}");
    }
    let (text, _) = folder.run("astr train rows --hidden 4 --epochs 2", 0);
    assert!(text.contains("finished 2 epochs") && !text.contains("max_passes"), "{text}");
}

#[test]
fn few_noisy_rows_are_not_overfitted() {
    let rows = Rows::random(2150, 8, 2).0;
    let [train, test] = [&rows[..150], &rows[150..]].map(|part| Rows(part.into()).libsvm());
    let folder = Folder::with(&[("train", &train), ("test", &test)]);
    let [linear, network, unguarded] = ["-c 1", "--hidden 100", "--hidden 100 --max-passes 300"]
        .map(|flags| folder.json(&format!("astr train train --test test {flags}")));
    let loss = |fit: &serde_json::Value| fit["test"]["log_loss"].as_f64().unwrap();
    assert!(network["status"] == "early_stop" && network["warnings"][0].is_null(), "{network}");
    assert!(
        loss(&network) < 1.1 * loss(&linear) && loss(&unguarded) > 2.0 * loss(&linear),
        "{network} {linear}"
    );
}

#[test]
fn validation_data_choose_the_model_on_the_cpu_and_the_gpu() {
    let rows = in_other_units(Rows::random(900, 8, 3)).0;
    // The validation rows lack the first class, and have a smaller range.
    let others = Rows(
        rows[600..].iter().filter(|(z, class)| *class > 0 && z[0] > 4900.0).cloned().collect(),
    );
    let folder = Folder::with(&[
        ("train", &Rows(rows[..600].into()).libsvm()),
        ("others", &others.libsvm()),
    ]);
    for flags in ["--device cpu", "--device gpu --epochs 4", "--problem linear --lambda 1e-5"] {
        let fit = folder.json(&format!(
            "astr train train --hidden 16 --validation others --test others --trace trace {flags}"
        ));
        let (loss, test) = (fit["validation_loss"].as_f64().unwrap(), &fit["test"]);
        let expected =
            test["log_loss"].as_f64().unwrap_or_else(|| test["deviance"].as_f64().unwrap() / 2.0);
        assert!((loss / expected - 1.0).abs() < 1e-4 && fit["rows"] == 600, "{fit}");
        let trace = folder.read("trace");
        let losses = Vec::from_iter(
            trace
                .lines()
                .skip(1)
                .map(|row| row.rsplit(',').next().unwrap().parse::<f64>().unwrap()),
        );
        assert_eq!(losses[fit["best_epoch"].as_u64().unwrap() as usize], loss);
        assert!(losses.iter().all(|&other| other >= loss), "{trace}");
    }
    assert!(
        folder.run("astr train train --hidden 4 --validation others", 0).0.contains("best epoch")
    );
    folder.run("astr train train --validation others", 1);
    folder.run("astr train train --hidden 4 --validation others --validation-fraction 0.1", 2);
}

#[test]
fn only_a_single_sigmoid_layer_is_saved_as_version_1() {
    let folder = Folder::with(&[("rows", &xor(200, 3).libsvm())]);
    for (flags, version, activation) in [
        ("--hidden 5", 1, Activation::Sigmoid),
        ("--hidden 5 --activation tanh", 2, Activation::Tanh),
        ("--hidden 5 --activation identity", 3, Activation::Identity),
        ("--hidden 5,4,3", 2, Activation::Relu),
        ("--hidden 5,4 --activation sigmoid", 2, Activation::Sigmoid),
    ] {
        let fit =
            folder.json(&format!("astr train rows --problem mlp --epochs 5 -o model {flags}"));
        let (text, model) = (folder.read("model"), Model::load(folder.path("model")).unwrap());
        assert!(text.starts_with(&format!("{{\"format_version\":{version},")), "{flags}");
        assert_eq!((model.activation(), model.to_json()), (Some(activation), text));
        for data in [xor(200, 3).dense(), xor(200, 3).sparse()] {
            let loss = model.evaluate(&data).unwrap().log_loss;
            assert!((loss - fit["objective"].as_f64().unwrap()).abs() < 1e-6, "{flags}");
        }
    }
}
