//! Bounds and penalty factors. The property test of the certificate judges many more of them.

use astr::{Device, Model, Status};

use crate::support::{Folder, Rows, assert_gap, on_each_device};

on_each_device!(a_weight_held_at_zero_is_a_column_left_out, a_factor_is_a_change_of_units);

fn a_weight_held_at_zero_is_a_column_left_out(device: &Device) {
    // The first class rises with the first feature, so its weight wants to be negative.
    let rows = Rows::random(3000, 4, 2);
    let (all, fewer) = (rows.dense(), rows.map(|_, row, _| row[0] = 0.0).dense());
    let lower = [0.0, f64::NEG_INFINITY, -100.0, f64::NEG_INFINITY];
    let bounded = device.upload(&all).unwrap().training().lower_bounds(lower).fit().unwrap();
    let best = Device::reference().upload(&fewer).unwrap().training().fit().unwrap();
    assert_eq!(bounded.report.status, Status::Converged);
    assert_eq!(bounded.model.layers()[0].weights[0][0], 0.0);
    assert_gap(bounded.report.objective, best.report.objective);
}

fn a_factor_is_a_change_of_units(device: &Device) {
    let rows = Rows::random(3000, 4, 3);
    for (lambda, l1, scale) in [(1e-2, 0.0, 0.5), (0.0, 1e-2, 0.25)] {
        let (data, scaled) = (rows.dense(), rows.clone().map(|_, row, _| row[1] *= scale).dense());
        let resident = device.upload(&data).unwrap();
        let fit = resident
            .training()
            .lambda(lambda)
            .l1(l1)
            .penalty_factors([1.0, 4.0, 1.0, 1.0])
            .fit()
            .unwrap();
        let best = Device::reference()
            .upload(&scaled)
            .unwrap()
            .training()
            .lambda(lambda)
            .l1(l1)
            .fit()
            .unwrap();
        assert_eq!(fit.report.status, Status::Converged);
        assert_gap(fit.report.objective, best.report.objective);
    }
}

#[test]
fn the_flags_put_weights_exactly_on_their_bounds() {
    let folder = Folder::with(&[("rows", &Rows::random(1000, 4, 2).libsvm())]);
    let flags = "--lower all=-0.1 --lower 3=0.7 --upper 2=0.3 --penalty-factor 4=1e9 --standardize";
    let result = folder.json(&format!("astr train rows {flags} --device cpu -o model"));
    assert!(result["status"] == "converged" && result["route"][0] == "active_set", "{result}");
    let weights = &Model::load(folder.path("model")).unwrap().layers()[0].weights[0];
    assert!(weights[..3] == [-0.1, 0.3, 0.7] && weights[3].abs() < 1e-5, "{weights:?}");
}

#[test]
fn a_column_that_separates_is_named_unless_a_bound_stops_it() {
    let rows = Rows::random(500, 3, 2)
        .map(|at, row, label| row[2] = f32::from(*label == 1 && at % 5 == 0));
    let folder = Folder::with(&[("rows", &rows.libsvm())]);
    let open = folder.json("astr train rows --lambda 0 --lower all=0 --device cpu");
    assert!(open["warnings"].to_string().contains("there is no minimum"), "{open}");
    let stopped = folder.json("astr train rows --lambda 0 --upper all=5 --device cpu");
    assert_eq!(stopped["status"], "converged");
}

#[test]
fn bounds_that_make_no_sense_are_refused() {
    let folder = Folder::with(&[("rows", &Rows::random(100, 4, 2).libsvm())]);
    for (flags, message) in [
        ("--lower 1=2 --upper 1=1", "can be from 2 to 1"),
        ("--lower all=inf", "can be from inf"),
        ("--lower all=nan", "expected a number"),
        ("--lower 3", "COLUMNS=NUMBER"),
        ("--penalty-factor all=-1", "must be from 0"),
        ("--lower all=0 --problem mlp", "a network takes no"),
        ("--lower all=0 --method sgd", "the method astr"),
    ] {
        let output =
            folder.command(&format!("astr train rows {flags} --device cpu")).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && error.contains(message), "{flags}: {error}");
    }
}
