//! Tables with text, dates and gaps, from `train` through the model file to `predict`.

use astr::{Dataset, Device, Model, ReadOptions};
use serde_json::{Value, json};

use crate::support::{Folder, Rows, assert_gap};

/// Customers, as cells of an id, a plan, an amount, a date and a label.
fn customers() -> Vec<[String; 5]> {
    let row = |(at, (z, label)): (usize, &(Vec<f32>, u32))| {
        let plan = if z[0] > 0.3 { "pro" } else { ["basic", "plus"][at % 2] };
        let spend =
            if at % 9 == 4 { String::new() } else { format!("{}", (50.0 + 40.0 * z[1]).round()) };
        let since = format!("2024-03-{:02}", (15.0 + 14.0 * z[2]) as u32);
        [format!("C-{at}"), plan.into(), spend, since, ["no", "yes"][*label as usize].into()]
    };
    Rows::random(200, 3, 2).0.iter().enumerate().map(row).collect()
}

fn csv(rows: &[[String; 5]]) -> String {
    format!(
        "who,plan,spend,since,left\n{}",
        String::from_iter(rows.iter().map(|row| row.join(",") + "\n"))
    )
}

fn model(folder: &Folder, name: &str) -> Value {
    serde_json::from_str(&folder.read(name)).unwrap()
}

/// The score of each row, from the probabilities that `predict` writes.
fn scores(out: &str) -> Vec<f64> {
    let score = |line: &str| {
        let [no, yes] = [1, 2].map(|at| line.split(',').nth(at).unwrap().parse::<f64>().unwrap());
        (yes / no).ln()
    };
    out.lines().skip(1).map(score).collect()
}

#[test]
fn the_model_holds_the_encoding_and_scores_raw_rows() {
    let new = "SINCE;Plan;spend;left\n11.03.2024;Basic ;$40;no\n;;;\n\n31.03.2024;team;;\n";
    let folder = Folder::with(&[("train.csv", &csv(&customers())), ("new.csv", new)]);
    let result = folder.json("astr train train.csv --label left -o model.json");
    let roles = result["columns"]
        .as_array()
        .unwrap()
        .iter()
        .map(|column| json!([column["name"], column["role"]]));
    assert_eq!(
        Value::from_iter(roles),
        json!([
            ["who", "left_out"],
            ["plan", "factor"],
            ["spend", "number"],
            ["since", "date"],
            ["left", "label"]
        ])
    );
    let model = model(&folder, "model.json");
    assert_eq!(model["format_version"], 2);
    assert_eq!(
        model["column_names"],
        json!(["plan=basic", "plan=plus", "plan=pro", "spend", "spend=(missing)", "since"])
    );

    let number = |pointer: &str| model.pointer(pointer).unwrap().as_f64().unwrap();
    let (spend, since) = (number("/columns/2/mean"), number("/columns/3/mean"));
    let rows = [
        [1.0, 0.0, 0.0, 40.0, 0.0, 19793.0],
        [0.0, 0.0, 0.0, spend, 1.0, since],
        [0.0, 0.0, 0.0, spend, 1.0, 19813.0],
    ];
    let (out, notices) = folder.run("astr predict model.json new.csv --probabilities", 0);
    assert_eq!(scores(&out).len(), 3);
    for (score, row) in scores(&out).into_iter().zip(rows) {
        let terms = row.iter().enumerate().map(|(j, z)| z * number(&format!("/weights/{j}")));
        assert!((score - terms.sum::<f64>() - number("/intercept")).abs() < 1e-6, "{out}");
    }
    assert!(
        notices.contains("2 cell(s) with a level unseen")
            && notices.contains("1 missing number(s)"),
        "{notices}"
    );

    let loaded = Model::load(folder.path("model.json")).unwrap();
    assert_eq!(loaded.to_json(), folder.read("model.json"));
    let again =
        Dataset::read_for(&loaded, folder.path("train.csv"), &ReadOptions::default()).unwrap().0;
    assert_gap(
        crate::support::objective(&loaded, &again, 1.0 / 200.0),
        result["objective"].as_f64().unwrap(),
    );
    let damaged = folder.read("model.json").replace("\"plus\",", "");
    assert!(Model::from_json(&damaged).unwrap_err().to_string().contains("damaged"));
}

#[test]
fn held_out_rows_have_no_part_in_the_means() {
    let mut rows = customers();
    let folder = Folder::with(&[("a.csv", &csv(&rows))]);
    let mut options = ReadOptions::default();
    options.label = "left".parse().ok();
    let data = Dataset::read(folder.path("a.csv"), &options).unwrap().0;
    let (train, test) = data.split(0.3, 0).unwrap();
    let spends = Vec::from_iter(train.iter().filter_map(|row| rows[row][2].parse::<f64>().ok()));
    test.iter().for_each(|row| rows[row][2] = "900".into());
    std::fs::write(folder.path("b.csv"), csv(&rows)).unwrap();
    let fits = ["a", "b"].map(|name| {
        let fit = folder.json(&format!(
            "astr train {name}.csv --label left --test-fraction 0.3 -c 0.01 --cv 4 -o model"
        ));
        let mean = model(&folder, "model")["columns"][2]["mean"].as_f64().unwrap();
        assert!((mean - spends.iter().sum::<f64>() / spends.len() as f64).abs() < 1e-9);
        fit["objective"].as_f64().unwrap()
    });
    assert_gap(fits[0], fits[1]);

    // With as many folds as rows, each fold is a fit to a file that lacks one row.
    let cells = [("1", 0), ("", 0), ("2", 0), ("", 1), ("3", 1), ("", 1), ("40", 1), ("", 0)];
    let table = |keep: &dyn Fn(usize) -> bool| {
        let rows = cells.iter().enumerate().filter(|(at, _)| keep(*at));
        format!("x,label\n{}", String::from_iter(rows.map(|(_, (x, y))| format!("{x},{y}\n"))))
    };
    let mut loss = 0.0;
    for held in 0..8 {
        let folder = Folder::with(&[
            ("train", &table(&|at| at != held)),
            ("test", &table(&|at| at == held)),
        ]);
        loss +=
            folder.json("astr train train --test test --lambda 0.1 --tol 1e-12")["test"]["log_loss"]
                .as_f64()
                .unwrap() / 8.0;
    }
    let folds = Folder::with(&[("all", &table(&|_| true))])
        .json("astr train all --cv 8 --lambda 0.1 --tol 1e-12");
    assert!(
        (folds["cross_validation"][0]["log_loss"].as_f64().unwrap() - loss).abs() < 1e-4,
        "{loss} {folds}"
    );
}

#[test]
fn without_a_penalty_factors_leave_out_their_first_level() {
    let folder = Folder::with(&[("train.csv", &csv(&customers()))]);
    for (flags, features) in
        [("", 3 + 29), ("--lambda 0", 2 + 28), ("-c inf --no-intercept", 3 + 28)]
    {
        let line =
            format!("astr train train.csv --label left --drop spend --categorical since {flags}");
        let result = folder.json(&line);
        let days = result["columns"][3]["levels"].as_u64().unwrap();
        assert_eq!(result["features"], features + days - 29, "{flags}");
    }
}

#[test]
fn a_large_offset_changes_only_the_intercept() {
    let rows = Rows::random(100, 1, 2);
    let table = |offset: f64| {
        let row = |(z, label): &(Vec<f32>, u32)| {
            format!("{},{label}\n", offset + f64::from(z[0] * 12.0).round())
        };
        format!("at,label\n{}", String::from_iter(rows.0.iter().map(row)))
    };
    let folder = Folder::with(&[("small", &table(0.0)), ("large", &table(1.7e9))]);
    for flags in ["", "--standardize", "--problem softmax", "--device reference"] {
        let [small, large] = ["small", "large"].map(|name| {
            folder.run(&format!("astr train {name} --tol 1e-12 {flags} -o model"), 0);
            assert_eq!(model(&folder, "model")["format_version"], 1);
            scores(&folder.run(&format!("astr predict model {name} --probabilities"), 0).0)
        });
        assert!(small.iter().zip(large).all(|(a, b)| (a - b).abs() < 1e-4), "{flags}");
    }
    // Without an intercept the offset is part of the problem.
    let data = Dataset::read(folder.path("large"), &ReadOptions::default()).unwrap().0;
    let fit = Device::cpu().upload(&data).unwrap().training().intercept(false).fit().unwrap();
    assert_eq!(fit.model.layers()[0].biases, [0.0]);
    assert_gap(crate::support::objective(&fit.model, &data, fit.lambda), fit.report.objective);
}

#[test]
fn a_warm_start_is_matched_by_name() {
    let rows = customers();
    let swapped =
        rows.iter().map(|[_, plan, spend, since, left]| format!("{since},{left},{spend},{plan}\n"));
    let swapped = format!("since,left,spend,plan\n{}", String::from_iter(swapped));
    let folder = Folder::with(&[("train.csv", &csv(&rows)), ("swapped.csv", &swapped)]);
    let best = folder.json("astr train train.csv --label left -o model");
    let start =
        folder.json("astr train swapped.csv --label left --warm-start model --max-passes 0");
    assert_gap(start["objective"].as_f64().unwrap(), best["objective"].as_f64().unwrap());
    let error =
        folder.run("astr train swapped.csv --label left --drop spend --warm-start model", 1).1;
    assert!(error.contains("column named \"spend\""), "{error}");
}

#[test]
fn a_test_file_shows_the_label_and_may_spell_it_otherwise() {
    let table = csv(&customers());
    let unlabelled = table.replace(",left", "").replace(",yes", "").replace(",no\n", "\n");
    let dotted = table.replace("yes\n", "Yes.\n").replace("no\n", "no.\n");
    let folder =
        Folder::with(&[("train", &table), ("unlabelled", &unlabelled), ("dotted", &dotted)]);
    let notices = folder.run("astr train train --test unlabelled", 0).1;
    assert!(
        notices.contains("(\"left\"), because it is the only column that the test file lacks")
            && notices.contains("not measured")
    );
    assert_eq!(
        folder.json("astr train train --test dotted")["test"],
        folder.json("astr train train --test train")["test"]
    );
}

#[test]
fn numbers_that_hardly_repeat_are_no_classes() {
    let table = |classes: usize, each: usize, step: usize| {
        let row = |row: usize| format!("{}.5,{}\n", row % 7, 1000 + row / each * step);
        format!("x,target\n{}", String::from_iter((0..classes * each).map(row)))
    };
    let folder = Folder::with(&[
        ("prices", &table(30, 2, 37)),
        ("repeated-prices", &table(101, 3, 37)),
        ("codes", &table(101, 3, 1)),
        ("lone", &(table(2, 5, 37) + "1,7\n")),
    ]);
    for prices in ["prices", "repeated-prices"] {
        assert!(
            folder.run(&format!("astr train {prices}"), 0).1.contains("so this is a regression")
        );
    }
    assert_eq!(folder.json("astr train prices --problem softmax")["warnings"], json!([]));
    assert!(folder.json("astr train codes")["warnings"][0].as_str().unwrap().contains("poisson"));
    assert!(
        folder.json("astr train lone --cv 2 -c 1")["warnings"][0]
            .as_str()
            .unwrap()
            .contains("\"7\"")
    );
}

#[test]
fn a_fit_no_better_than_a_constant_warns() {
    let folder = Folder::with(&[("xor", "a,b,label\n0,0,0\n0,1,1\n1,0,1\n1,1,0\n")]);
    for flags in ["", "--problem nls", "--problem softmax", "--problem mlp -c 1"] {
        let warnings = folder.json(&format!("astr train xor {flags}"))["warnings"].to_string();
        assert!(warnings.contains("no better than a constant"), "{flags}: {warnings}");
    }
    for flags in ["", "-c 100", "-c 100 --seed 1"] {
        let fit = folder.json(&format!("astr train xor --test xor --problem mlp {flags}"));
        assert!(fit["test"]["log_loss"].as_f64().unwrap() < 0.2, "{flags}: {fit}");
    }
}

#[test]
fn a_row_of_weight_zero_changes_nothing() {
    let rows = String::from_iter(customers().iter().map(|row| row.join(",") + ",1\n"));
    let table = format!("who,plan,spend,since,left,w\n{rows}");
    let more = format!("{table}C-x,odd,1e30,,no,0\n");
    let folder = Folder::with(&[
        ("clean", &table),
        ("more", &more),
        ("gap", &format!("{table}C-x,pro,1,,no,\n")),
    ]);
    let [clean, more, gap] = ["clean", "more", "gap --missing drop --drop spend"]
        .map(|data| folder.json(&format!("astr train {data} --label left --weight-column w")));
    assert_eq!(
        (&more["status"], &more["columns"], &gap["rows"]),
        (&json!("converged"), &clean["columns"], &json!(200))
    );
    assert_gap(more["objective"].as_f64().unwrap(), clean["objective"].as_f64().unwrap());
    assert!(
        folder
            .run("astr train gap --label left --weight-column w", 1)
            .1
            .contains("gap:202: the weight is missing")
    );
}

#[test]
fn a_row_of_weight_zero_is_still_scored_by_its_own_values() {
    let rows =
        Rows::random(50, 2, 2).map(|at, row, _| row[0] = if at == 7 { 1e30 } else { row[0] });
    let weights = Vec::from_iter((0..50).map(|at| f32::from(at != 7)));
    for data in [rows.dense(), rows.sparse()] {
        let weighted = data.clone().with_weights(weights.clone()).unwrap();
        let fit = Device::cpu().upload(&weighted).unwrap().training().fit().unwrap();
        assert_eq!(fit.report.status, astr::Status::Converged);
        assert_eq!(
            fit.model.scores(weighted.features()).unwrap(),
            fit.model.scores(data.features()).unwrap()
        );
    }
}

#[test]
fn a_model_without_means_reads_its_files_as_before_and_predict_advises_only_its_own_flags() {
    let folder = Folder::with(&[
        ("old", include_str!("../fixtures/nls-v1.json")),
        ("train", "a,b,label\n1,2,no\n2,1,yes\n"),
        ("empty-row", "b,a\n1,3\n,\n2,0\n"),
        ("gap", "b,a\n1,3\n2,\n"),
        ("word", "b,a\n1,3\n2,x\n"),
        ("short", "b,a\n1,3\n2\n1,1\n"),
    ]);
    folder.run("astr train train -o new", 0);
    assert_eq!(folder.run("astr predict old empty-row", 0).0, "yes\nno\n");
    assert_eq!(folder.run("astr predict new empty-row", 0).0.lines().count(), 3);
    for line in ["old gap", "old word", "new word", "new short"] {
        let error = folder.run(&format!("astr predict {line}"), 1).1;
        assert!(error.contains(":3: ") && !error.replace("--na ", "").contains("--"), "{error}");
    }
}

#[cfg(unix)]
#[test]
fn saving_follows_a_dangling_link_and_keeps_the_owner() {
    use std::os::unix::fs::{MetadataExt, chown, symlink};

    let folder = Folder::with(&[]);
    symlink("model.json", folder.path("link")).unwrap();
    folder.run("astr train synthetic:susy:200 -o link", 0);
    // Only root can give the file away; for others, it is their own that must stay.
    let _ = chown(folder.path("model.json"), Some(1234), Some(1234));
    let owner =
        || folder.path("model.json").metadata().map(|file| (file.uid(), file.gid())).unwrap();
    let before = owner();
    folder.run("astr train synthetic:susy:300 -o link", 0);
    assert!(folder.path("link").is_symlink() && owner() == before);
}
