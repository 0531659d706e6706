//! A network's run that is killed goes on from its checkpoint, and ends as if it had never stopped.

use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use astr::{Activation, Device, Fit, Model, Status, Training};

use crate::support::{Folder, Rows, options};

/// Waits until a running command has replaced a file so many times, or has ended.
fn await_saves(child: &mut Child, path: &Path, saves: usize) {
    let (mut last, mut seen) = (std::fs::read(path).ok(), 0);
    while seen < saves && child.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(1));
        let now = std::fs::read(path).ok();
        seen += usize::from(now != last);
        last = now;
    }
}

fn a_killed_command_ends_with_the_same_model(flags: &str) {
    let folder = Folder::with(&[("rows", &Rows::random(3000, 6, 3).libsvm())]);
    let line = format!("astr train rows --hidden 12,8 {flags}");
    let whole = folder.json(&format!("{line} -o whole"));
    let line = format!("{line} --checkpoint state --save-every 0 -o model");
    for saves in [1, 3] {
        let mut child = folder.command(&line).stderr(Stdio::null()).spawn().unwrap();
        await_saves(&mut child, &folder.path("state"), saves);
        child.kill().unwrap();
        assert!(!child.wait().unwrap().success(), "the run ended before it was killed");
    }
    // The second time, the run is over already.
    for _ in 0..2 {
        let resumed = folder.json(&line);
        assert_eq!(folder.read("model"), folder.read("whole"));
        for key in ["status", "objective", "iterations", "passes", "best_epoch", "warnings"] {
            assert_eq!(resumed[key], whole[key], "{key}");
        }
    }
}

#[test]
fn a_killed_run_goes_on_on_the_cpu() {
    a_killed_command_ends_with_the_same_model("--device cpu --epochs 300");
}

#[test]
fn a_killed_run_goes_on_on_the_gpu() {
    a_killed_command_ends_with_the_same_model("--device gpu --epochs 6 --lambda 1e-4");
}

/// Copies the checkpoint as often as it can during a fit, and goes on from some of the copies.
fn assert_any_checkpoint_serves(training: Training<'_>) -> Fit {
    let (folder, whole) = (Folder::with(&[]), training.fit().unwrap());
    let (path, is_over) = (folder.path("state"), AtomicBool::new(false));
    let training = training.checkpoint(&path);
    let mut copies = std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut copies = Vec::new();
            while !is_over.load(Ordering::Relaxed) {
                copies.extend(std::fs::read(&path).ok().filter(|now| copies.last() != Some(now)));
                std::thread::sleep(Duration::from_micros(200));
            }
            copies
        });
        let fit = training.clone().checkpoint_every(Duration::ZERO).fit();
        is_over.store(true, Ordering::Relaxed);
        assert_eq!(fit.unwrap().model, whole.model);
        watcher.join().unwrap()
    });
    copies.push(std::fs::read(&path).unwrap());
    for copy in copies.iter().rev().step_by(copies.len().div_ceil(12)) {
        std::fs::write(&path, copy).unwrap();
        let Fit { model, report, .. } = training.fit().unwrap();
        let values =
            |trace: &[astr::Iteration]| Vec::from_iter(trace.iter().map(|at| at.objective));
        assert_eq!(values(&report.trace), values(&whole.report.trace));
        assert_eq!((report.status, report.best), (whole.report.status, whole.report.best));
        assert_eq!(model, whole.model);
    }
    whole
}

#[test]
fn every_stage_of_a_run_can_be_taken_up() {
    let data = Rows::random(600, 5, 2).dense();
    let (cpu, reference) =
        (Device::cpu().upload(&data).unwrap(), Device::reference().upload(&data).unwrap());
    let network = cpu.training().network(&[6]).activation(Activation::Tanh);
    let route = assert_any_checkpoint_serves(network.clone().lambda(1e-3)).report.route;
    assert!(route.contains(&"walk") && route.contains(&"truncated_cg"), "{route:?}");
    for training in [network.clone().validation_fraction(0.2), network.stop_early()] {
        assert_eq!(assert_any_checkpoint_serves(training).report.status, Status::EarlyStop);
    }
    let epochs = options(|options| options.epochs = Some(9.0));
    assert_any_checkpoint_serves(reference.training().network(&[4, 4]).options(epochs));
}

#[test]
fn a_limit_on_time_counts_for_each_call() {
    let folder = Folder::with(&[("rows", &Rows::random(3000, 6, 2).libsvm())]);
    let line = "astr train rows --hidden 16 --epochs 400 --device cpu";
    folder.json(&format!("{line} -o whole"));
    let line = format!("{line} --checkpoint state -o model");
    let cut = folder.json(&format!("{line} --max-seconds 0.02"));
    assert!(
        cut["status"] == "max_seconds" && cut["warnings"].to_string().contains("goes on"),
        "{cut}"
    );
    let further = folder.json(&format!("{line} --max-seconds 0.02"));
    assert!(further["passes"].as_f64() > cut["passes"].as_f64(), "{cut} {further}");
    folder.json(&line);
    assert_eq!(folder.read("model"), folder.read("whole"));
}

#[test]
fn a_checkpoint_of_another_run_or_a_damaged_one_is_refused_and_kept() {
    let rows = Rows::random(400, 3, 2);
    let other = rows.clone().map(|at, row, _| row[0] += f32::from(at == 399));
    let folder = Folder::with(&[("rows", &rows.libsvm()), ("other", &other.libsvm())]);
    let (flags, path) = ("--checkpoint state -o model", folder.path("state"));
    folder.json(&format!("astr train rows --hidden 4 --epochs 3 {flags}"));
    let (good, model) = (std::fs::read(&path).unwrap(), folder.read("model"));
    let assert_refused = |bytes: &[u8], line: &str, cause: &str| {
        std::fs::write(&path, bytes).unwrap();
        let (_, error) = folder.run(&format!("astr train {line} {flags}"), 1);
        assert!(error.contains("the checkpoint state") && error.contains(cause), "{error}");
        assert!(std::fs::read(&path).unwrap() == bytes && folder.read("model") == model);
    };
    for (line, cause) in [
        ("other --hidden 4 --epochs 3", "the data"),
        ("rows --hidden 4 --epochs 3 --class-weight 1=2", "the data"),
        ("rows --hidden 4 --epochs 3 --test-fraction 0.2", "the rows"),
        ("rows --hidden 5 --epochs 3", "the network"),
        ("rows --hidden 4 --epochs 3 --activation tanh", "the network"),
        ("rows --hidden 4 --epochs 3 --problem logistic", "the network"),
        ("rows --hidden 4 --epochs 4", "the epochs (3, and now 4)"),
        ("rows --hidden 4 --epochs 3 --seed 1", "the seed"),
        ("rows --hidden 4 --epochs 3 --lambda 0.1", "the penalty"),
        ("rows --hidden 4 --epochs 3 --validation other", "the validation rows"),
    ] {
        assert_refused(&good, line, cause);
    }
    let changed = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    for (bytes, cause) in [
        (&good[..good.len() / 2], "damaged"),
        (&changed(good.len() / 2), "damaged"),
        (&changed(16), "format version 3"),
        (b"", "damaged"),
        (model.as_bytes(), "other kind of file"),
    ] {
        assert_refused(bytes, "rows --hidden 4 --epochs 3", cause);
    }
}

#[test]
fn a_checkpoint_that_cannot_apply_is_refused() {
    let folder = Folder::with(&[("rows", &Rows::random(400, 3, 2).libsvm())]);
    for (flags, status) in [
        ("--checkpoint state", 1),
        ("--checkpoint state --hidden 4 --method adam", 1),
        ("--checkpoint state --hidden 4 --cv 2", 2),
        ("--checkpoint state --hidden 4 -o ./state", 1),
        ("--checkpoint rows --hidden 4", 1),
        ("--checkpoint nowhere/state --hidden 4", 1),
    ] {
        folder.run(&format!("astr train rows {flags}"), status);
        assert!(!folder.path("state").exists());
    }
}

/// The fixture was written in the middle of this command's run, which then ended at that objective.
#[test]
fn a_checkpoint_of_version_1_is_taken_up() {
    let (folder, fixtures) =
        (Folder::with(&[]), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures"));
    std::fs::copy(fixtures.join("checkpoint-v1.astr"), folder.path("state")).unwrap();
    std::fs::copy(fixtures.join("checkpoint-v1.csv"), folder.path("rows.csv")).unwrap();
    let fit =
        folder.json("astr train rows.csv --hidden 3 --epochs 2000 --checkpoint state -o model");
    assert!((fit["objective"].as_f64().unwrap() / 0.5285 - 1.0).abs() < 0.02, "{fit}");
    assert!(fit["passes"].as_f64().unwrap() > 2000.0 && Model::load(folder.path("model")).is_ok());
}
