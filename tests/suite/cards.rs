//! What a fit asks of a GPU, and fits that are shared among cards and the CPU.

use std::ops::ControlFlow;
use std::sync::atomic::AtomicBool;

use astr::{Backend, Dataset, Device, Fit, Method, Problem, Status, Strengths, Synthetic, Task};

use crate::support::{Folder, Rows, assert_gap, gpu, gpu_alone, options};

fn fit(device: &Device, data: &Dataset<'_>) -> Fit {
    let fit = device.upload(data).unwrap().training().fit().unwrap();
    assert_eq!(fit.report.status, Status::Converged);
    fit
}

#[test]
fn two_gpus_and_a_cap_reach_the_optimum_of_the_cpu() {
    let (rows, two) = (Rows::random(3000, 12, 3), Device::gpus_at(&[0, 0]).unwrap());
    for data in [rows.dense(), rows.sparse()] {
        let best = fit(&Device::cpu(), &data).report.objective;
        let whole = fit(&gpu(), &data).gpu.unwrap().upload_bytes;
        for (device, held) in [
            (two.clone(), whole..whole + whole / 10),
            (gpu().with_gpu_memory(whole / 2), whole / 3..whole / 2),
            (two.clone().with_gpu_memory(whole / 4), whole / 3..whole / 2),
        ] {
            let shared = fit(&device, &data);
            assert_gap(shared.report.objective, best);
            assert!(held.contains(&shared.gpu.unwrap().upload_bytes), "{shared:?}");
            assert!(shared.device.backend == Backend::Gpu && shared.notices.is_empty());
            assert_eq!(shared.model, fit(&device, &data).model);
        }
        let none = fit(&two.clone().with_gpu_memory(1), &data);
        assert!(none.device.backend == Backend::Cpu && none.notices[0].contains("no row"));
    }
}

#[test]
fn more_gpus_than_rows() {
    let data = Rows(vec![(vec![1.0], 1), (vec![-2.0], 0)]).dense();
    let best = fit(&Device::cpu(), &data).report.objective;
    assert_gap(fit(&"gpu:0,gpu:0, gpu:0".parse().unwrap(), &data).report.objective, best);
}

#[test]
fn sizes_of_memory_and_lists_of_cards_are_checked() {
    for (text, bytes) in [("6G", 6 << 30), ("1.5 KiB", 1536), ("2mb", 2 << 20), ("4096", 4096)] {
        assert_eq!(Device::parse_gpu_memory(text).unwrap(), bytes);
    }
    for text in ["", "G", "0", "-1G", "6X", "6ib", "nan", "0.1", "6 G B"] {
        assert!(Device::parse_gpu_memory(text).is_err(), "{text}");
    }
    for name in ["gpu:0,", "gpu:0,cpu", "gpu:0,gpu:99"] {
        assert!(name.parse::<Device>().is_err(), "{name}");
    }
    assert!(Device::gpus_at(&[]).is_err());
}

#[test]
fn a_narrow_fit_waits_for_the_gpu_a_dozen_times_at_most() {
    let data = Dataset::synthetic(Synthetic::Higgs, Some(1_000_000)).unwrap();
    let counts = fit(&gpu(), &data).gpu.unwrap();
    assert!(counts.round_trips <= 12 && counts.upload_waits == 1, "{counts:?}");
    assert_eq!(counts.upload_bytes, 4 * 29 * 1_000_000);
}

#[test]
fn cg_on_the_gpu_keeps_its_vectors_there_and_takes_the_steps_of_the_cpu() {
    let (rows, features) = (Rows::random(200, 700, 3), 700);
    for (data, problem, intercept, parameters) in [
        (rows.sparse(), Problem::Softmax, true, 3 * (features + 1)),
        (rows.dense(), Problem::Softmax, false, 3 * (features + 1)),
        (rows.dense(), Problem::Mlp, true, 4 * (features + 1) + 3 * 5),
    ] {
        let [ours, theirs] = [gpu(), Device::cpu()].map(|device| {
            let resident = device.upload(&data).unwrap();
            let training = resident.training().problem(problem).hidden(4).intercept(intercept);
            let limited = options(|o| (o.method, o.max_passes) = (Method::TrustRegion, 25.0));
            training.lambda(0.01).options(limited).fit().unwrap()
        });
        let (counts, iterations) = (ours.gpu.unwrap(), ours.report.trace.len() as u64 - 1);
        // Each dispatch also takes 256 bytes of uniforms, and each round trip 512.
        let uniforms = 256 * counts.dispatches + 512 * counts.round_trips;
        let vectors = (counts.bytes_sent + counts.bytes_read - uniforms) / (4 * parameters);
        assert!(vectors <= 8 * iterations, "{vectors} vectors in {iterations} iterations");
        for (ours, theirs) in ours.report.trace.iter().zip(&theirs.report.trace).take(4) {
            let ratio = ours.objective.unwrap() / theirs.objective.unwrap();
            assert!((ratio - 1.0).abs() < 1e-4 && ours.work == theirs.work, "{ours:?} {theirs:?}");
        }
    }
}

/// Columns of very different sizes, with offsets, which all follow a few causes.
fn correlated(rows: usize, features: usize, classes: u32) -> Rows {
    let mut rows = Rows::random(rows, features, classes);
    for (row, _) in &mut rows.0 {
        let causes = [row[0], row[1], row[2]];
        for (j, z) in row.iter_mut().enumerate() {
            *z = (*z / 2.0 + causes[j % 3]) * (1 + j % 5) as f32 + if j == 7 { 60.0 } else { 0.0 };
        }
    }
    rows
}

#[test]
fn the_default_cg_stays_on_the_gpu_in_any_coordinates() {
    let (data, parameters) = (correlated(1500, 330, 8).dense(), 8 * 331);
    for [intercept, standardize] in [[true, false], [true, true], [false, true]] {
        let [ours, theirs] = [gpu_alone(), Device::cpu()].map(|device| {
            let resident = device.upload(&data).unwrap();
            resident
                .training()
                .intercept(intercept)
                .standardize(standardize)
                .lambda(0.03)
                .fit()
                .unwrap()
        });
        assert!(
            ours.report.status == Status::Converged && ours.report.route.contains(&"cg"),
            "{:?}",
            ours.report
        );
        assert_gap(ours.report.objective, theirs.report.objective);
        let (counts, iterations) = (ours.gpu.unwrap(), ours.report.trace.len() as u64);
        assert!(
            ours.report.work.passes < 2.0 * theirs.report.work.passes,
            "{:?} {:?}",
            ours.report,
            theirs.report
        );
        assert!(counts.round_trips <= 8 * iterations, "{counts:?} in {iterations}");
        // A step reads a gradient or two, itself, and at most the rows' curvatures and a diagonal.
        assert!(
            counts.bytes_read <= 4 * iterations * (5 * parameters + 9 * 1500),
            "{counts:?} in {iterations}"
        );
    }
}

#[test]
fn a_wide_fit_on_the_gpu_moves_under_three_vectors_in_a_step() {
    let text = Dataset::synthetic(Synthetic::Text, Some(600)).unwrap();
    let labels = astr::Labels::from_numbers((0..600).map(|row| f64::from(row % 7))).unwrap();
    let data = Dataset::new(text.features().clone(), labels).unwrap();
    let (ours, parameters) = (fit(&gpu_alone(), &data), 7 * data.features().columns() as u64);
    assert_gap(ours.report.objective, fit(&Device::cpu(), &data).report.objective);
    let (counts, iterations) = (ours.gpu.unwrap(), ours.report.trace.len() as u64);
    assert!(
        parameters > 1 << 18
            && counts.bytes_sent + counts.bytes_read < 12 * parameters * iterations,
        "{counts:?} in {iterations}"
    );
}

#[test]
fn classes_share_their_round_trips_on_a_gpu_and_all_count() {
    let data = Rows::random(2000, 12, 6).dense();
    let fit = |device: Device, seconds: f64, last: usize| {
        let (resident, mut seen) = (device.upload(&data).unwrap(), 0);
        let training = resident
            .training()
            .problem(Problem::SquaredHinge)
            .options(options(|o| o.max_seconds = seconds));
        let observer = |progress: &astr::Progress<'_>| {
            assert_eq!(progress.model().layers()[0].biases.len(), 6);
            seen += 1;
            assert!(seen <= last);
            if seen == last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        training.fit_observed(observer).unwrap()
    };
    // Under a limit on time, each class has its share of that in turn.
    let [together, in_turn] = [f64::INFINITY, 1e6].map(|seconds| fit(gpu(), seconds, usize::MAX));
    assert_eq!((&together.model, together.report.status), (&in_turn.model, Status::Converged));
    assert_gap(
        together.report.objective,
        fit(Device::cpu(), f64::INFINITY, usize::MAX).report.objective,
    );
    let [ours, theirs] = [&together, &in_turn].map(|fit| fit.gpu.unwrap());
    assert!(
        4 * ours.round_trips < theirs.round_trips && ours.dispatches == theirs.dispatches,
        "{ours:?} {theirs:?}"
    );
    assert!(
        ours.dispatches > 6 * ours.round_trips
            && together.report.trace.len() == in_turn.report.trace.len()
    );
    let stopped = fit(gpu(), f64::INFINITY, 8).report;
    assert_eq!((stopped.status, stopped.gap), (Status::Interrupted, None));
}

#[test]
fn targets_share_one_upload_to_a_gpu_and_their_round_trips() {
    let rows = Rows::random(3000, 12, 2);
    let features = rows.dense().features().clone();
    let sets = Vec::from_iter((1..9).map(|k| {
        let targets = (0..3000).map(|row| f64::from(rows.0[row].0[k]) + (row % (k + 1)) as f64);
        Dataset::regression(features.clone(), targets.collect()).unwrap()
    }));
    let path = vec![Strengths { lambda: 0.01, l1: 0.0 }];
    let tasks = Vec::from_iter(sets.iter().map(|data| Task {
        data: Some(data),
        path: path.clone(),
        ..Task::default()
    }));
    let [ours, theirs] = [gpu(), Device::cpu()].map(|device| {
        let (resident, go_on) =
            (device.upload(&sets[0]).unwrap(), |_: &astr::Progress<'_>| ControlFlow::Continue(()));
        let outcomes = resident
            .training()
            .fit_tasks(&tasks, &AtomicBool::new(false), go_on, |_, fit| fit)
            .unwrap();
        Vec::from_iter(outcomes.into_iter().flat_map(|outcome| outcome.fits))
    });
    for (ours, theirs) in ours.iter().zip(&theirs) {
        assert_gap(ours.report.objective, theirs.report.objective);
        let counts = ours.gpu.unwrap();
        assert!(
            counts.round_trips <= 8 && counts.upload_bytes <= 4 * 3000 * (13 + 8),
            "{counts:?}"
        );
    }
}

#[test]
fn a_search_on_a_gpu_has_the_table_of_the_cpu_and_counts_all_its_folds() {
    let folder = Folder::with(&[]);
    let line = "astr train synthetic:higgs:20000 --standardize --device";
    let [ours, theirs, alone] =
        ["gpu --cv 5", "cpu --cv 5", "gpu"].map(|rest| folder.json(&format!("{line} {rest}")));
    let rows = [&ours, &theirs].map(|result| result["cross_validation"].as_array().unwrap());
    for (ours, theirs) in rows[0].iter().zip(rows[1]) {
        assert_eq!(ours["status"], "converged");
        for key in ["log_loss", "accuracy", "auc"] {
            assert!(
                (ours[key].as_f64().unwrap() - theirs[key].as_f64().unwrap()).abs() < 1e-3,
                "{ours} {theirs}"
            );
        }
    }
    let count = |result: &serde_json::Value, key: &str| result["gpu"][key].as_f64().unwrap();
    assert!(
        ours["round_trips"].as_u64().unwrap() <= 100
            && count(&ours, "dispatches") > 10.0 * count(&alone, "dispatches"),
        "{ours}"
    );
    let times = [count(&ours, "idle_seconds"), count(&ours, "host_seconds")];
    assert!(
        times.iter().all(|&time| 0.0 < time && time < ours["solve_seconds"].as_f64().unwrap()),
        "{ours}"
    );
}

#[test]
fn the_command_takes_several_gpus_and_a_cap_and_tells_its_counts() {
    let folder = Folder::with(&[]);
    let line = "astr train synthetic:higgs:20000";
    let alone = folder.json(line);
    let shared = folder.json(&format!("{line} --device gpu:0,gpu:0 --gpu-memory 512K"));
    assert_gap(shared["objective"].as_f64().unwrap(), alone["objective"].as_f64().unwrap());
    for key in ["upload_waits", "upload_bytes", "dispatches", "bytes_sent", "bytes_read"] {
        assert!((1..1 << 20).contains(&shared["gpu"][key].as_u64().unwrap()), "{shared}");
    }
    assert!(alone.get("gpu").is_none());
    assert!(folder.run(&format!("{line} --gpu-memory lots"), 2).1.contains("such as 6G"));
}
