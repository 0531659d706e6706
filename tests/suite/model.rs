//! Model files and metrics.

use astr::{Device, Layer, Matrix, Model, Problem};

use crate::support::{Rows, options};

/// These files are what version 1 wrote. They must open for ever.
#[test]
fn files_of_format_version_1_open_and_predict() {
    let row = Matrix::dense(vec![2.0, 1.0], 2).unwrap();
    for (text, scores) in [
        (include_str!("../fixtures/logistic-v1.json"), &[-0.5][..]),
        (include_str!("../fixtures/nls-v1.json"), &[-0.5]),
        (include_str!("../fixtures/softmax-v1.json"), &[2.0, 1.5, -3.5]),
        (include_str!("../fixtures/mlp-v1.json"), &[1.0, 0.0]),
    ] {
        let model = Model::from_json(text).unwrap();
        assert_eq!(
            (model.scores(&row).unwrap(), model.predict(&row).unwrap()),
            (scores.into(), vec![0])
        );
        assert_eq!(model.to_json(), text);
        for len in 0..text.len() - 1 {
            assert!(Model::from_json(&text[..len]).unwrap_err().to_string().contains("cut off"));
        }
        let later =
            Model::from_json(&text.replace("\"format_version\":1", "\"format_version\":99"));
        assert!(later.unwrap_err().to_string().contains("version 99, from a later astr"));
        assert!(Model::from_json(&text.replace("\"classes\":[", "\"classes\":[\"x\",")).is_err());
    }
}

#[test]
fn floats_round_trip_exactly() {
    let data = Rows::random(100, 6, 2).dense();
    for problem in [Problem::Logistic, Problem::Softmax, Problem::Mlp] {
        let options = options(|options| options.max_passes = 5.0);
        let model = Device::cpu()
            .upload(&data)
            .unwrap()
            .training()
            .problem(problem)
            .options(options)
            .fit()
            .unwrap()
            .model;
        assert_eq!(Model::from_json(&model.to_json()).unwrap(), model);
    }
}

#[test]
fn metrics_count_ties_and_weights() {
    let model = Model::from_layers(
        Problem::Logistic,
        vec!["0".into(), "1".into()],
        &[Layer::new(vec![vec![1.0]], vec![0.0])],
    )
    .unwrap();
    let data =
        Rows([(-1.0, 0), (1.0, 0), (1.0, 1), (800.0, 1)].map(|(z, label)| (vec![z], label)).into())
            .dense();
    let metrics = model.evaluate(&data.with_weights(vec![1.0, 3.0, 2.0, 2.0]).unwrap()).unwrap();
    // Of 4 x 4 pairs, 3 x 2 are tied and none is in the wrong order.
    assert_eq!((metrics.accuracy, metrics.auc), (5.0 / 8.0, Some(13.0 / 16.0)));
    assert!((metrics.log_loss - (3.0 + 6.0 * (-1f64).exp().ln_1p()) / 8.0).abs() < 1e-15);
}
