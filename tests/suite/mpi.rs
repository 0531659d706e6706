//! Real jobs, started by Open MPI's `mpirun` on this machine alone.

use std::process::{Command, Stdio};

use astr::Model;

use crate::support::{Folder, Rows, assert_gap, texts, wait_for};

fn mpirun(folder: &Folder, ranks: usize, line: &str) -> Command {
    let alone = "--oversubscribe --host localhost:1 --bind-to none --mca btl self,vader --mca pml ob1 --mca oob_tcp_if_include lo --timeout 120";
    let mut command = folder
        .command(&format!("mpirun {alone} -n {ranks} astr train {line} --mpi --threads 1 --json"));
    command.env("OMPI_ALLOW_RUN_AS_ROOT", "1").env("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1");
    command.env("OMPI_MCA_mpi_yield_when_idle", "1");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn result(folder: &Folder, ranks: usize, line: &str) -> serde_json::Value {
    serde_json::from_str(&texts(mpirun(folder, ranks, line).output().unwrap(), 0).0).unwrap()
}

/// Rows sorted by class, whole and in three uneven files: one of a single class, and one empty. The
/// highest index and the index 0 occur in the last only.
fn folder(classes: u32) -> Folder {
    let mut rows = Rows::random(9000, 4, classes);
    rows.0.sort_by_key(|(_, label)| *label);
    let text = rows.libsvm() + "1 0:1 6:2\n";
    let (first, rest) = text.split_at(text.match_indices('\n').nth(700).unwrap().0 + 1);
    Folder::with(&[("all", &text), ("part0", first), ("part1", "# no rows\n"), ("part2", rest)])
}

fn ranks_reach_the_optimum_of_one_process(device: &str) {
    let folder = folder(2);
    let alone = folder.json("astr train all --tol 1e-10")["objective"].as_f64().unwrap();
    for (ranks, data) in [(1, "all"), (2, "all"), (3, "all"), (3, "part{rank}")] {
        let result = result(&folder, ranks, &format!("{data} --device {device} -o model.json"));
        assert!(
            result["status"] == "converged" && result["rows"] == 9001 && result["features"] == 7,
            "{result}"
        );
        assert!(result["mpi"]["ranks"] == ranks && result["device"]["backend"] == device);
        assert_gap(result["objective"].as_f64().unwrap(), alone);
        assert!(folder.read("model.json").contains("\"index_base\":0"));
    }
}

#[test]
fn on_the_cpu() {
    ranks_reach_the_optimum_of_one_process("cpu");
}

#[test]
fn on_the_gpu() {
    ranks_reach_the_optimum_of_one_process("gpu");
}

#[test]
fn regression_l1_summaries_and_wide_rows_give_the_result_of_one_process() {
    let folder = folder(3);
    std::fs::write(folder.path("wide"), Rows::random(300, 700, 2).libsvm()).unwrap();
    for (data, flags) in [
        ("part{rank}", "--problem poisson --l1 1e-3 --unpenalized 2"),
        ("part{rank}", "--problem squared-hinge"),
        ("part{rank}", "--problem linear --summary"),
        ("part{rank}", "--l1 1e-3"),
        ("part{rank}", "--lower all=0 --upper 2=0.1 --penalty-factor 3=50"),
        ("wide", "--lower all=0"),
        ("wide", "--problem squared-hinge --lambda 1e-7"),
        ("wide", ""),
        ("wide", "--l1 1e-3 --lambda 1e-2"),
    ] {
        let alone =
            folder.json(&format!("astr train {} {flags}", data.replace("part{rank}", "all")));
        let shared = result(&folder, 3, &format!("{data} {flags}"));
        assert!(alone["status"] == "converged" && shared["status"] == "converged", "{shared}");
        assert_gap(shared["objective"].as_f64().unwrap(), alone["objective"].as_f64().unwrap());
        let error = |result: &serde_json::Value| {
            result["coefficients"][2]["standard_error"].as_f64().unwrap_or(1.0)
        };
        assert_gap(error(&shared), error(&alone));
    }
}

/// The target follows the seconds between two time stamps, which rounding to f32 would erase.
#[test]
fn ranks_turn_to_the_numbers_as_given_together() {
    let line = |at: usize| {
        let (start, seconds) = (1_700_000_000 + at * 7919 % 1000 * 30_011, at * at % 23);
        format!("{start},{},{}\n", start + seconds, seconds + at % 2)
    };
    let folder =
        Folder::with(&[("all", &format!("a,b,y\n{}", String::from_iter((0..2000).map(line))))]);
    let alone = folder.json("astr train all --problem linear")["objective"].as_f64().unwrap();
    assert!((0.12..0.125).contains(&alone), "{alone}");
    for device in ["cpu", "gpu"] {
        let result = result(&folder, 3, &format!("all --problem linear --device {device}"));
        assert_eq!(result["status"], "converged");
        crate::support::assert_gap(result["objective"].as_f64().unwrap(), alone);
        assert_eq!(result["warnings"].to_string().contains("ended on the CPU"), device == "gpu");
    }
}

#[test]
fn ranks_hold_out_rows_and_cross_validate_together() {
    let (folder, flags) = (folder(2), "--test-fraction 0.3 --cv 3 --lambdas 1,1e-4");
    let (alone, shared) = (
        folder.json(&format!("astr train all {flags}")),
        result(&folder, 3, &format!("part{{rank}} {flags}")),
    );
    assert!(
        shared["lambda"] == 1e-4
            && shared["rows"].as_f64().is_some_and(|rows| (rows - 6300.7).abs() < 3.0),
        "{shared}"
    );
    // The rows are drawn differently. Two of the files have about one class each, and so no AUC of their own.
    for measure in
        ["/test/auc", "/test/log_loss", "/cross_validation/1/auc", "/cross_validation/1/accuracy"]
    {
        let [a, b] =
            [&alone, &shared].map(|result| result.pointer(measure).unwrap().as_f64().unwrap());
        assert!((a - b).abs() < 0.03, "{measure}: {a} and {b}");
    }
}

#[test]
fn every_problem_and_method_works() {
    for (classes, flags) in [
        (3, "--class-weight balanced --standardize"),
        (2, "--problem nls --lambda 1e-4"),
        (2, "--problem mlp --hidden 1 --lambda 1e-3 --validation-fraction 0"),
        (2, "--method astr-paper"),
        (2, "--method svrg --step-size 1 --batch-size 200"),
    ] {
        let folder = folder(classes);
        let (alone, shared) = (
            folder.json(&format!("astr train all {flags}")),
            result(&folder, 3, &format!("part{{rank}} {flags}")),
        );
        assert!(alone["status"] == "converged" && shared["status"] == "converged", "{shared}");
        assert_gap(shared["objective"].as_f64().unwrap(), alone["objective"].as_f64().unwrap());
    }
    let deep = "--problem mlp --hidden 8,8";
    for (flags, status) in [("", "early_stop"), ("--method adam --epochs 9", "max_passes")] {
        let shared = result(&folder(3), 2, &format!("all {deep} {flags}"));
        assert!(shared["status"] == status && shared["warnings"][0].is_null(), "{shared}");
    }
    let limited = result(
        &folder(2),
        2,
        "all --method sgd --step-size 0.1 --max-passes inf --max-seconds 0.2",
    );
    assert_eq!(limited["status"], "max_seconds");
}

#[test]
fn a_bad_line_on_one_rank_ends_the_job_with_its_message() {
    let folder = folder(2);
    std::fs::write(folder.path("all"), folder.read("all") + "1 2:oops\n").unwrap();
    std::fs::write(folder.path("model.json"), "old").unwrap();
    let (out, error) = texts(mpirun(&folder, 3, "all -o model.json").output().unwrap(), 1);
    assert!(
        out.is_empty()
            && error.matches("all:9002: \"2:oops\"").count() == 1
            && error.contains("rank 2"),
        "{error}"
    );
    assert_eq!(folder.read("model.json"), "old");
}

#[cfg(target_os = "linux")]
#[test]
fn a_signal_to_one_rank_ends_the_job_and_leaves_a_whole_model() {
    for signal in ["INT", "KILL"] {
        let folder = folder(2);
        let line = "all --method sgd --step-size 0.1 --batch-size 3000 --max-passes inf --save-every 0 -o model.json";
        let job = mpirun(&folder, 2, line).spawn().unwrap();
        wait_for(&folder.path("model.json"));
        let children =
            std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", job.id())).unwrap();
        folder.run(&format!("kill -{signal} {}", children.split_whitespace().last().unwrap()), 0);
        let (out, _) =
            texts(job.wait_with_output().unwrap(), if signal == "INT" { 130 } else { 137 });
        assert_eq!(out.contains("\"interrupted\""), signal == "INT");
        Model::load(folder.path("model.json")).unwrap();
    }
}

#[test]
fn ranks_agree_on_one_encoding() {
    // Levels, gaps, the order of the dates and the kind of the codes show in some rows only.
    let row = |row: usize| {
        let city = ["Oslo", "Bern", "BERN", "Rome"][row % 2 + row / 200 * (row % 3).min(2)];
        let spend = if row > 250 && row.is_multiple_of(7) {
            String::new()
        } else {
            format!("{}.5", row % 11)
        };
        let code = if row < 100 { (row % 3).to_string() } else { format!("K{}", row % 3) };
        let (day, stamp) = (1 + row / 12, 1_700_000_000 + row % 17);
        format!(
            "{row},{},{city},{spend},{code},{day}/03/2024,{stamp},{}\n",
            row % 150,
            row * row % 7 % 2
        )
    };
    let part = |rows: std::ops::Range<usize>| {
        format!("id,user_id,city,spend,code,day,stamp,label\n{}", String::from_iter(rows.map(row)))
    };
    let (all, first, none, rest) = (part(0..300), part(0..100), part(0..0), part(100..300));
    let folder =
        Folder::with(&[("all", &all), ("part0", &first), ("part1", &none), ("part2", &rest)]);
    let alone = folder.json("astr train all --tol 1e-10 -o alone.json");
    let names = |file| {
        serde_json::from_str::<serde_json::Value>(&folder.read(file)).unwrap()["column_names"]
            .clone()
    };
    for data in ["all", "part{rank}"] {
        let shared = result(&folder, 3, &format!("{data} -o shared.json"));
        assert_eq!(
            (&shared["columns"], names("shared.json")),
            (&alone["columns"], names("alone.json"))
        );
        assert_gap(shared["objective"].as_f64().unwrap(), alone["objective"].as_f64().unwrap());
    }
    let error = texts(mpirun(&folder, 2, "part{rank}").output().unwrap(), 1).1;
    assert!(error.contains("no rank would read part2"), "{error}");
    std::fs::write(folder.path("all"), all.replace("\n298,148,Bern,1.5", "\n298,148,Bern,1.5x"))
        .unwrap();
    let error = texts(mpirun(&folder, 3, "all").output().unwrap(), 1).1;
    assert!(error.contains("all:300: \"1.5x\""), "{error}");
}

#[test]
fn ranks_share_validation_rows_and_a_checkpoint() {
    let folder = folder(2);
    let line = "part{rank} --problem poisson --hidden 4 --epochs 12 --validation all --test all";
    let whole = result(&folder, 3, &format!("{line} -o whole"));
    let [loss, deviance] = [&whole["validation_loss"], &whole["test"]["deviance"]]
        .map(|number| number.as_f64().unwrap());
    assert!((2.0 * loss / deviance - 1.0).abs() < 1e-4, "{whole}");
    let line = format!("{line} --checkpoint state -o model");
    assert_eq!(result(&folder, 3, &format!("{line} --max-seconds 0.005"))["status"], "max_seconds");
    result(&folder, 3, &line);
    assert_eq!(folder.read("model"), folder.read("whole"));
}

#[test]
fn groups_and_clusters_may_span_ranks() {
    let folder = Folder::with(&[("visits", &crate::groups::visits())]);
    for (flags, key) in [
        ("--groups patient --cv 4 -c 1", "/cross_validation/0/log_loss"),
        ("--cluster patient --drop code --summary --lambda 0", "/coefficients/1/standard_error"),
        ("--robust --drop patient,code --summary --lambda 0", "/statistics/null_deviance"),
    ] {
        let (alone, shared) = (
            folder.json(&format!("astr train visits {flags}")),
            result(&folder, 2, &format!("visits {flags}")),
        );
        let [alone, shared] =
            [alone, shared].map(|result| result.pointer(key).unwrap().as_f64().unwrap());
        assert!((alone / shared - 1.0).abs() < 1e-3, "{key}: {alone} and {shared}");
    }
}
