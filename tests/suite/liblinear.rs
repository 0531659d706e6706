//! Exchanging models with LIBLINEAR's own tools, which must be installed.

use crate::support::{Folder, Rows};

/// The first label is 0, and the last row has no features, so its scores tie without a bias.
fn folder(classes: u32) -> Folder {
    let rows = Rows::random(300, 6, classes).map(|at, _, label| *label *= u32::from(at > 0));
    Folder::with(&[("data", &(rows.libsvm() + "1\n"))])
}

#[track_caller]
fn assert_same_predictions(folder: &Folder, ours: &str) {
    folder.run("liblinear-predict data theirs.model theirs", 0);
    assert_eq!(folder.run(&format!("astr predict {ours} data"), 0).0, folder.read("theirs"));
}

#[test]
fn liblinear_predicts_as_we_do_from_our_models() {
    for (classes, flags) in
        [(2, ""), (2, "--no-intercept"), (2, "--problem softmax"), (4, ""), (4, "--no-intercept")]
    {
        let folder = folder(classes);
        folder.run(&format!("astr train data {flags} -o ours.json"), 0);
        folder.run(&format!("astr train data {flags} -o theirs.model --model-format liblinear"), 0);
        assert_same_predictions(&folder, "ours.json");
    }
}

#[test]
fn we_predict_as_liblinear_does_from_its_models() {
    for folder in [folder(2), folder(4)] {
        for flags in ["-s 0", "-s 2 -B 1", "-s 4", "-s 0 -B 2.5"] {
            folder.run(&format!("liblinear-train {flags} data theirs.model"), 0);
            assert_same_predictions(&folder, "theirs.model");
        }
        folder.run("liblinear-predict -b 1 data theirs.model theirs", 0);
        let first_row = |text: String, delimiter| {
            let [names, values] = [0, 1].map(|line| {
                Vec::from_iter(
                    text.lines()
                        .nth(line)
                        .unwrap()
                        .split(delimiter)
                        .skip(1)
                        .map(|cell| cell.parse::<f64>().unwrap()),
                )
            });
            std::collections::BTreeMap::from_iter(
                names.into_iter().map(|name| name as u32).zip(values),
            )
        };
        let (ours, theirs) = (
            first_row(folder.run("astr predict theirs.model data --probabilities", 0).0, ','),
            first_row(folder.read("theirs"), ' '),
        );
        assert!(
            theirs.iter().all(|(class, p)| (p - ours[class]).abs() < 1e-5),
            "{ours:?} {theirs:?}"
        );

        let text = folder.read("theirs.model");
        assert!(astr::Model::from_liblinear(&text[..text.len() - 4]).is_err());
    }
}
