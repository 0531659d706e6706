//! The `astr` command as people and scripts use it.

use std::io::{Read, Write};
use std::process::Stdio;

use astr::Model;

use crate::support::{Folder, Rows, texts, wait_for};

const TABLE: &str = "id,a,b,y\nu,1,0,yes\nv,2,1,yes\nw,-1,1,no\nx,-2,0,no\n";

#[test]
fn the_json_result_has_every_key_of_the_contract() {
    let folder = Folder::with(&[]);
    let result = folder.json("astr train synthetic:susy:3000 --test synthetic:susy:500 --trace trace.csv -c 2 -o model.json");
    assert_eq!(
        (&result["status"], &result["device"]["backend"]),
        (&"converged".into(), &"cpu".into())
    );
    assert_eq!([&result["rows"], &result["features"], &result["round_trips"]], [3000, 18, 0]);
    assert_eq!(result["lambda"], 0.25 / 3000.0);
    for key in [
        "/objective",
        "/passes",
        "/hessian_passes",
        "/gradient_evaluations",
        "/load_seconds",
        "/solve_seconds",
        "/test/accuracy",
        "/test/log_loss",
        "/test/auc",
    ] {
        assert!(
            result
                .pointer(key)
                .and_then(serde_json::Value::as_f64)
                .is_some_and(|value| value > 0.0),
            "{key}"
        );
    }
    assert_eq!(
        folder.read("trace.csv").lines().count() as u64,
        result["iterations"].as_u64().unwrap() + 2
    );
    let model: serde_json::Value = serde_json::from_str(&folder.read("model.json")).unwrap();
    assert!(
        model["format_version"] == 1
            && model["intercept"].is_f64()
            && model["weights"].as_array().unwrap().len() == 18
    );

    let result = folder.json("astr train synthetic:susy:3000 --cv 3 --test-fraction 0.1 --standardize --class-weight balanced");
    let table = result["cross_validation"].as_array().unwrap();
    let best = table
        .iter()
        .min_by(|a, b| a["log_loss"].as_f64().partial_cmp(&b["log_loss"].as_f64()).unwrap())
        .unwrap();
    assert!(
        table.len() == 10
            && best["lambda"] == result["lambda"]
            && result["rows"] == 2700
            && result["test"]["auc"].is_f64()
    );
}

#[test]
fn the_gpu_says_when_it_is_software_and_counts_its_round_trips() {
    let folder = Folder::with(&[]);
    let (out, notices) = folder.run("astr train synthetic:higgs:200000 --device gpu --json", 0);
    let result: serde_json::Value = serde_json::from_str(&out).unwrap();
    assert!(
        result["status"] == "converged"
            && (1..=30).contains(&result["round_trips"].as_u64().unwrap()),
        "{result}"
    );
    assert_eq!(notices.contains("software adapter"), crate::support::gpu().info().software);
    assert!(folder.run("astr devices", 0).0.contains("gpu:0"));
    assert!(folder.run("astr train synthetic:higgs:10 --device gpu:99", 1).1.contains("no gpu:99"));
}

#[test]
fn exit_statuses_tell_errors_from_wrong_usage_and_from_short_runs() {
    let folder = Folder::with(&[
        ("table.csv", TABLE),
        ("one", "1 1:1\n1 1:2\n"),
        ("bad", "1 1:1\n0 1:x\n"),
        ("old.json", "old"),
    ]);
    for (line, status, message) in [
        ("train table.csv --drop id --max-passes 1", 0, "warning: not converged (max_passes)"),
        // Zero weights are within the tolerance here, but rank no rows.
        ("train table.csv --drop id -c 1e-12 --max-passes 0", 0, "not converged (max_passes)"),
        ("train table.csv --drop id --method svrg", 0, "the step size is"),
        ("train missing", 1, "missing: "),
        ("train bad -o old.json", 1, "bad:2: "),
        ("train one", 1, "1 class"),
        ("train higgs", 1, "astr data fetch higgs"),
        ("train bad -o no/such/folder", 1, "no/such/folder"),
        ("train bad -o .", 1, "directory"),
        ("train bad -o bad", 1, "would be overwritten"),
        ("train table.csv --drop id --model-format liblinear -o old.json", 1, "whole numbers"),
        ("predict old.json table.csv", 1, "not a model file"),
        ("train table.csv --lambda 1 -c 1", 2, "cannot be used"),
        ("train table.csv --lambda -1", 2, "at least 0"),
        ("train table.csv --device tpu", 2, "gpu:N"),
        ("data fetch nothing", 2, "a9a, w8a"),
    ] {
        let error = folder.run(&format!("astr {line}"), status).1;
        assert!(error.contains(message), "{line}: {error}");
    }
    assert_eq!(
        (folder.read("old.json"), std::fs::read_dir(folder.0.path()).unwrap().count()),
        ("old".into(), 4)
    );
    assert!(folder.run("astr completions bash", 0).0.contains("--max-passes"));
    assert_eq!(folder.run("astr data list", 0).0.lines().count(), 10);
    #[cfg(not(feature = "mpi"))]
    assert!(folder.run("astr train one --mpi", 1).1.contains("--features mpi"));
}

#[test]
fn predict_matches_columns_reads_pipes_and_keeps_labels_text() {
    let risky = TABLE.replace("yes", "\"=1+2,\"\"x\"\"\"").replace("no", "-1");
    let folder = Folder::with(&[
        ("table.csv", TABLE),
        ("risky.csv", &risky),
        ("new.csv", "b,a\n0,3\n0,-3\n"),
        ("bare.csv", "p,3,0\nq,-3,0\n"),
    ]);
    folder.run("astr train table.csv --drop id -o model.json", 0);
    assert_eq!(
        folder.run("astr predict model.json new.csv", 0),
        ("yes\nno\n".into(), String::new())
    );
    assert_eq!(folder.run("astr predict model.json bare.csv", 0).0, "yes\nno\n");
    let piped = assert_cmd::Command::from_std(folder.command("astr predict model.json -"))
        .write_stdin(TABLE)
        .output();
    let (out, notices) = texts(piped.unwrap(), 0);
    assert!(out == "yes\nyes\nno\nno\n" && notices.contains("accuracy 1.0000"), "{notices}");

    folder.run("astr train risky.csv --drop id -o model.json", 0);
    folder.run("astr predict model.json new.csv --probabilities -o out.csv", 0);
    let cell = "\"'=1+2,\"\"x\"\"\"";
    assert!(
        folder.read("out.csv").starts_with(&format!("label,-1,{cell}\n{cell},0.")),
        "{}",
        folder.read("out.csv")
    );
}

#[test]
fn a_closed_pipe_ends_predict_quietly() {
    let folder = Folder::with(&[
        ("model.json", include_str!("../fixtures/logistic-v1.json")),
        ("rows", &"1:1 2:1\n".repeat(300_000)),
    ]);
    let mut child = folder
        .command("astr predict model.json rows")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut first = [0; 3];
    child.stdout.take().unwrap().read_exact(&mut first).unwrap();
    assert_eq!((&first, texts(child.wait_with_output().unwrap(), 0).1.as_str()), (b"-1\n", ""));
}

const ENDLESS: &str = "astr train synthetic:text:300 --method sgd --step-size 1 --batch-size 300 --max-passes inf --max-seconds 100 --save-every 0 -o model.json --json";

#[cfg(unix)]
#[test]
fn ctrl_c_saves_the_model_and_a_kill_leaves_a_whole_one() {
    let folder = Folder::with(&[]);
    let child =
        folder.command(ENDLESS).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for(&folder.path("model.json"));
    folder.run(&format!("kill -INT {}", child.id()), 0);
    assert!(texts(child.wait_with_output().unwrap(), 130).0.contains("\"status\":\"interrupted\""));

    // This run spends most of its time saving.
    for delay in 0..12 {
        Model::load(folder.path("model.json")).unwrap();
        std::fs::remove_file(folder.path("model.json")).unwrap();
        let mut child = folder.command(ENDLESS).spawn().unwrap();
        wait_for(&folder.path("model.json"));
        std::thread::sleep(std::time::Duration::from_millis(3 * delay));
        child.kill().and_then(|()| child.wait()).unwrap();
    }
    Model::load(folder.path("model.json")).unwrap();
}

#[test]
fn a_fetched_set_trains_by_name_with_its_test_split() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mirror = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (body, mut stream) =
            (Rows::random(245_057, 3, 2).libsvm(), listener.accept().unwrap().0);
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    let folder = Folder::with(&[]);
    folder.run(&format!("astr data fetch skin --mirror {mirror}"), 0);
    let result = folder.json("astr train skin");
    assert!(
        result["rows"] == 220_551 && result["test"]["accuracy"].as_f64().unwrap() > 0.7,
        "{result}"
    );
}

#[test]
fn compare_writes_a_page_in_which_names_stay_text() {
    let folder = Folder::with(&[("<script>&.txt", &Rows::random(500, 3, 2).libsvm())]);
    let table = folder
        .run("astr compare <script>&.txt --test <script>&.txt -o out --max-seconds 0.02", 0)
        .0;
    assert!(table.contains("from a tight solve"), "{table}");
    let page = folder.read("out/index.html");
    assert!(
        page.contains("&lt;script&gt;&amp;.txt")
            && !page.contains("<script")
            && page.matches("<svg").count() == 5
    );
    let starts = ["astr", "astr-paper", "tr", "sgd", "svrg"].map(|method| {
        folder
            .read(&format!("out/{method}.csv"))
            .lines()
            .nth(1)
            .unwrap()
            .split(',')
            .nth(5)
            .unwrap()
            .parse::<f64>()
            .unwrap()
    });
    assert!(starts.iter().all(|start| (start - starts[0]).abs() < 1e-9), "{starts:?}");
}

#[cfg(unix)]
#[test]
fn a_file_that_is_standard_output_is_written_to_and_not_replaced() {
    let folder = Folder::with(&[]);
    let log = std::fs::File::create(folder.path("log")).unwrap();
    let mut command = folder.command("astr train synthetic:susy:500 --trace /dev/stdout");
    assert!(command.stdout(log).status().unwrap().success());
    let log = folder.read("log");
    assert!(log.starts_with("iteration,") && log.contains("converged"), "{log}");
}

#[test]
fn a_flag_that_cannot_apply_is_never_ignored_in_silence() {
    let rows = crate::support::Rows::random(120, 2, 2);
    let table = String::from_iter(rows.0.iter().map(|(z, y)| format!("{},{},{y}\n", z[0], z[1])));
    let folder = Folder::with(&[("rows", &rows.libsvm()), ("rows.csv", &table)]);
    for (line, flag) in [
        ("rows", "--activation relu"),
        ("rows --hidden 2", "--no-intercept"),
        ("rows", "--step-size 0.1"),
        ("rows --method tr", "--batch-size 8"),
        ("rows --method sgd --step-size 0.1 --max-passes 2", "--inner-steps 8"),
        ("rows --method svrg --step-size 0.1 --max-passes 2", "--curvature hessian"),
        ("rows --method adam --step-size 0.1 --max-passes 2", "--tol 0.1"),
        ("rows", "--save-every 5"),
        ("rows", "--model-format liblinear"),
        ("rows --device cpu", "--gpu-memory 1G"),
        ("rows --lambda 0", "--unpenalized 1"),
        ("rows", "--label 1"),
        ("rows", "--header no"),
        ("rows", "--decimal comma"),
        ("rows", "--exact-text"),
        ("rows", "--missing drop"),
        ("rows.csv", "--index-base 0"),
    ] {
        let warnings =
            |flag: &str| folder.json(&format!("astr train {line} {flag}"))["warnings"].to_string();
        let expected = format!("{} has no effect", flag.split(' ').next().unwrap());
        assert!(
            warnings(flag).contains(&expected) && !warnings("").contains("no effect"),
            "{flag}"
        );
    }
    for flags in [
        "--hidden 2 --lower all=0",
        "--hidden 2 --penalty-factor 1=2",
        "--lambda 0 --penalty-factor 1=2",
    ] {
        folder.run(&format!("astr train rows {flags}"), 1);
    }
}
