//! What a fit asks of a GPU, and fits that are shared among cards and the CPU.

use astr::{Backend, Dataset, Device, Fit, Method, Problem, Status, Synthetic};

use crate::support::{Folder, Rows, assert_gap, gpu, options};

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
