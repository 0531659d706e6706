//! What a fit reports is true of the numbers that it was given and of the weights that it returns, on
//! seeded problems that are built to be hard. And every problem that has a minimum converges.
//!
//! `CERTIFICATE_CASES=N` sets the number of problems in each test. `CERTIFICATE_SEED=S` runs that
//! problem alone, and prints its fit. Pass `--nocapture` to see the counts of a test that passes.

mod case;
mod command;
mod library;
mod reference;
mod tables;
mod trial;
mod verdict;

use astr::{Device, Storage};
use case::Case;
use trial::{Short, Trial};
use verdict::Verdict;

use crate::support::gpu;

/// For each kind of case, the seeds that have a minimum and yet may end short, each with its cause.
const SHORT_RIDGE: Short = Short::Listed(&[]);
const SHORT_OF_ANY_KIND: Short = Short::Listed(&[]);
const SHORT_TABLES: Short = Short::Listed(&[
    (15, NO_DUAL_POINT),
    (54, AMBIGUOUS),
    (76, AMBIGUOUS),
    (87, AMBIGUOUS),
    (127, CANCELS),
    (175, AMBIGUOUS),
    (177, CANCELS),
    (197, AMBIGUOUS),
    (245, NO_DUAL_POINT),
    (296, AMBIGUOUS),
    (318, AMBIGUOUS),
    (328, CANCELS),
    (329, AMBIGUOUS),
    (369, NO_DUAL_POINT),
    (439, AMBIGUOUS),
    (529, CANCELS),
    (571, AMBIGUOUS),
    (602, NO_DUAL_POINT),
    (604, AMBIGUOUS),
    (626, AMBIGUOUS),
    (648, AMBIGUOUS),
]);
const SHORT_BOUNDED: Short = Short::Listed(&[
    (54, AMBIGUOUS),
    (76, AMBIGUOUS),
    (87, AMBIGUOUS),
    (126, NO_DUAL_POINT),
    (318, AMBIGUOUS),
]);
const SHORT_FILES: Short = SHORT_TABLES;

const AMBIGUOUS: &str = "f32 columns are dependent to within their rounding, and the minimum depends on which is held still";
const CANCELS: &str =
    "F is so small beside the terms of the scores that their rounding takes up the tolerance";
const NO_DUAL_POINT: &str =
    "the fit is at the minimum, but the columns in use are too nearly dependent for a proof";

/// The gap of an exact fit is relative to this share of the best constant's loss.
const EXACT_FIT: f64 = 1e-12;
const EXACT_FIT_IN_SINGLE_PRECISION: f64 = 1e-6;

fn check(
    device: &Device,
    make: fn(u64) -> Case,
    cases: u64,
    may_end_short: Short,
    routes: &[&str],
) {
    let fit = &|case: &Case| library::fit(device, case);
    Trial { make, fit, cases, exact_fit: EXACT_FIT, may_end_short, routes }.run();
}

/// A GPU that is told to keep to `f32` cannot leave its faults to the CPU. That precision is too little
/// for some of these problems, so only a `share` of them has to converge.
fn check_gpu_alone(make: fn(u64) -> Case, cases: u64, share: f64) {
    let device = gpu().with_storage(Storage::F32);
    let fit = &|case: &Case| library::fit(&device, case);
    let may_end_short = Short::IfConverged(share);
    Trial {
        make,
        fit,
        cases,
        exact_fit: EXACT_FIT_IN_SINGLE_PRECISION,
        may_end_short,
        routes: &[],
    }
    .run();
}

#[test]
fn it_holds_for_ridge_classifiers_on_the_cpu() {
    check(
        &Device::cpu(),
        Case::ridge,
        400,
        SHORT_RIDGE,
        &["samples", "dual_sweeps", "row_space", "factor", "cg"],
    );
}

#[test]
fn it_holds_for_every_loss_and_penalty_on_the_cpu() {
    check(
        &Device::cpu(),
        Case::of_any_kind,
        400,
        SHORT_OF_ANY_KIND,
        &["continuation", "active_set", "coordinate_descent", "screening"],
    );
}

#[test]
fn it_holds_for_tables_on_the_cpu() {
    check(
        &Device::cpu(),
        Case::table,
        800,
        SHORT_TABLES,
        &["f64", "exact_hessian", "least_norm", "condensed"],
    );
}

#[test]
fn it_holds_for_tables_in_double_precision_on_the_cpu() {
    check(&Device::cpu().with_storage(Storage::F64), Case::table, 200, SHORT_TABLES, &["polish"]);
}

#[test]
fn it_holds_for_bounds_and_factors_on_the_cpu() {
    check(&Device::cpu(), Case::bounded, 400, SHORT_BOUNDED, &["samples", "active_set", "factor"]);
}

#[test]
fn it_holds_for_bounds_and_factors_on_the_gpu() {
    check(&gpu(), Case::bounded, 28, SHORT_BOUNDED, &[]);
}

/// Few seeds have these traits, so the usual runs do not reach them.
#[test]
fn it_holds_for_rare_cases() {
    let cases = [
        (Case::bounded(1704), "bounds hold the scores beyond the largest exponent"),
        (Case::bounded(2560), "offsets move the best constant of an exact fit"),
        (Case::table(1504), "an exact fit has far more rows between Huber's kinks than the start"),
        (Case::table(1990), "a penalised column completes a dependence among exempt ones"),
        (Case::table(2595), "the same under a log link"),
        (Case::table(2111), "the way to the least norm ruins the fit"),
        (Case::table(2845), "single precision factors a singular matrix"),
    ];
    for (case, what) in cases {
        let verdict = Verdict::new(&case, &library::fit(&Device::cpu(), &case).unwrap(), EXACT_FIT);
        assert!(verdict.falsehoods.is_empty() && verdict.failure.is_none(), "{what}: {verdict:?}");
    }
}

#[test]
fn it_holds_for_files_through_the_command() {
    let (make, fit) = (command::case, &command::fit);
    Trial { make, fit, cases: 140, exact_fit: EXACT_FIT, may_end_short: SHORT_FILES, routes: &[] }
        .run();
}

/// The standard deviations of these files' rounded features are not those of the numbers that they spell.
#[test]
fn it_holds_for_standardised_files_at_a_tight_tolerance() {
    for case in [464, 999, 1339, 2319, 2739].map(command::case) {
        let verdict = Verdict::new(&case, &command::fit(&case).unwrap(), EXACT_FIT);
        assert!(case.standardize && verdict.falsehoods.is_empty(), "{verdict:?}");
    }
}

#[test]
fn it_holds_for_ridge_classifiers_on_the_gpu() {
    check(&gpu(), Case::ridge, 48, SHORT_RIDGE, &[]);
}

#[test]
fn it_holds_for_every_loss_and_penalty_on_the_gpu() {
    check(&gpu(), Case::of_any_kind, 28, SHORT_OF_ANY_KIND, &[]);
}

#[test]
fn it_holds_for_tables_on_the_gpu() {
    check(&gpu(), Case::table, 56, SHORT_TABLES, &[]);
}

#[test]
fn it_holds_for_ridge_classifiers_on_the_gpu_alone() {
    check_gpu_alone(Case::ridge, 48, 0.6);
}

#[test]
fn it_holds_for_every_loss_and_penalty_on_the_gpu_alone() {
    check_gpu_alone(Case::of_any_kind, 28, 0.5);
}
