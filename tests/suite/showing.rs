//! What the command shows: a model, the table of a search, columns beside predictions, and its help.

use serde_json::{Value, json};

use crate::support::{Folder, Rows};

const CUSTOMERS: &str =
    "id,plan,fee,label\n007,pro,$10,no\n=1+1,basic,,yes\n\"a,b\",pro,$30,yes\nd,basic,$5,no\n";

#[test]
fn show_tells_the_columns_and_weights_of_any_model() {
    let folder =
        Folder::with(&[("rows", CUSTOMERS), ("wide", &Rows::random(200, 300, 3).libsvm())]);
    folder.run("astr train rows --drop id -o model", 0);
    let (shown, file): (_, Value) =
        (folder.json("astr show model"), serde_json::from_str(&folder.read("model")).unwrap());
    assert_eq!(shown["feature_names"], json!(["plan=basic", "plan=pro", "fee", "fee=(missing)"]));
    assert_eq!(
        json!(astr::Model::load(folder.path("model")).unwrap().feature_names()),
        shown["feature_names"]
    );
    assert_eq!([&shown["weights"], &shown["columns"]], [&file["weights"], &file["columns"]]);
    let text = folder.run("astr show model", 0).0;
    assert!(text.contains("a number (in $); a gap takes 15.0000"), "{text}");
    let weight = text
        .lines()
        .find_map(|line| line.strip_prefix("plan=pro"))
        .unwrap()
        .trim()
        .parse::<f64>()
        .unwrap();
    assert!((weight / file["weights"][1].as_f64().unwrap() - 1.0).abs() < 1e-5);

    for flags in ["", "--hidden 3 --epochs 1", "--model-format liblinear"] {
        folder.run(&format!("astr train wide -o model {flags}"), 0);
        let text = folder.run("astr show model", 0).0;
        assert!(
            text.contains("300 features") && text.contains("--json") && text.lines().count() < 120,
            "{text}"
        );
    }
    folder.run("astr show rows", 1);
    assert!(folder.run("astr export model -o model", 1).1.contains("overwritten"));
}

#[test]
fn predict_copies_columns_as_they_were_written() {
    let folder = Folder::with(&[("rows", CUSTOMERS), ("sparse", "1 1:2\n")]);
    folder.run("astr train rows --drop id -c 100 -o model", 0);
    let out = folder.run("astr predict model rows --with id,fee", 0).0;
    assert_eq!(out, "id,fee,label\n007,$10,no\n\"'=1+1\",,yes\n\"a,b\",$30,yes\nd,$5,no\n");
    assert!(
        folder
            .run("astr predict model rows --with 2 --probabilities", 0)
            .0
            .starts_with("plan,label,no,yes\npro,no,0.")
    );
    assert!(folder.run("astr predict model rows --with name", 1).1.contains("no column is named"));
    assert!(folder.run("astr predict model sparse --with 1", 1).1.contains("only for tables"));
}

#[test]
fn a_search_for_l1_marks_the_simplest_model_and_warns_of_a_ruling_scale() {
    let scaled = Rows::random(400, 6, 2).map(|_, row, _| row[2] *= 1e4);
    let folder =
        Folder::with(&[("even", &Rows::random(400, 6, 2).libsvm()), ("scaled", &scaled.libsvm())]);
    let result = folder.json("astr train even --l1 auto");
    let table = result["cross_validation"].as_array().unwrap();
    let cell = |row: &Value, key: &str| row[key].as_f64().unwrap();
    let best = table.iter().find(|row| row["l1"] == result["l1"]).unwrap();
    let limit = cell(best, "log_loss") + cell(best, "standard_error");
    let first_within = table.iter().position(|row| cell(row, "log_loss") <= limit);
    assert_eq!(
        table.iter().position(|row| row["strongest_within_one_error"] == true),
        first_within
    );
    assert!(
        cell(&table[0], "nonzero") <= 1.0
            && cell(&table[49], "nonzero") == 6.0
            && cell(best, "standard_error") > 0.0
    );
    assert_eq!(
        folder.run("astr train even --l1 auto", 0).0.matches("within one standard error").count(),
        1
    );

    let warns = |line: &str| folder.json(line)["warnings"].to_string().contains("--standardize");
    assert!(warns("astr train scaled --l1 auto"));
    assert!(
        !warns("astr train scaled --l1 auto --standardize") && !warns("astr train even --l1 auto")
    );
}

#[test]
fn short_help_fits_on_one_screen() {
    let folder = Folder::with(&[]);
    for command in ["", "train", "predict", "show", "export", "compare", "data", "devices"] {
        let text = folder.run(&format!("astr {command} -h"), 0).0;
        assert!(text.lines().count() <= 24, "{text}");
    }
    assert!(folder.run("astr train --help", 0).0.contains("--skip-footer"));
}
