//! The reported gap is never below the true one, on seeded problems that are built to be hard.
//!
//! `CERTIFICATE_CASES` sets the number of problems.

mod case;
mod plain;

use astr::{Device, Status};
use case::Case;
use plain::true_gap;

use crate::support::options;

/// Checks so many problems, and that a `share` of them converge, lest the check be an empty one.
fn check(device: &Device, make: fn(u64) -> Case, cases: u64, share: f64) {
    let (mut converged, mut closest, mut wrong) = (0.0, 0f64, Vec::new());
    // The seed after the others has sorted rows that are nearly all alike, whose errors add up.
    for seed in (0..cases).chain([1164]) {
        let case = make(seed);
        let (data, tolerance) = (
            case.data(seed % 3 == 0 || seed % 16 == 5),
            [1e-2, 1e-4, 1e-6, 1e-6, 1e-9][seed as usize % 5],
        );
        let options = options(|options| (options.tolerance, options.seed) = (tolerance, seed));
        let resident = device.upload(&data).unwrap();
        let training = case.describe(resident.training());
        let fit =
            training.options(options).fit().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        converged += f64::from(fit.report.status == Status::Converged);
        assert!(fit.report.status != Status::Converged || fit.report.gap.unwrap() <= tolerance);
        if fit.report.status != Status::Converged {
            println!(
                "seed {seed}, {}: {} after {:.0} passes",
                case.problem, fit.report.status, fit.report.work.passes
            );
        }
        let has_minimum = fit.notices.iter().all(|notice| !notice.contains("no minimum"));
        let Some(reported) = fit.report.gap.filter(|_| has_minimum) else { continue };
        // The two values of F are themselves rounded.
        let truth =
            true_gap(&case, &fit.model.layers()[0], device.info().backend == astr::Backend::Gpu)
                - 1e-11;
        closest = closest.max(truth / reported);
        wrong.extend(
            (truth > reported).then(|| format!("seed {seed}: {truth:.1e} is over {reported:.1e}")),
        );
    }
    println!(
        "{converged} of {cases} + 1 converged; the true gap was at most {closest:.3} of the reported one"
    );
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert!(converged >= share * cases as f64);
}

fn cases(usual: u64) -> u64 {
    std::env::var("CERTIFICATE_CASES").map_or(usual, |cases| cases.parse().unwrap())
}

#[test]
fn the_reported_gap_is_never_below_the_true_one_on_the_cpu() {
    check(&Device::cpu(), Case::new, cases(400), 0.95);
}

#[test]
fn it_holds_for_every_loss_and_penalty_on_the_cpu() {
    check(&Device::cpu(), Case::of_any_kind, cases(400), 0.9);
}

/// A GPU has only single precision, which is too little for more of these problems.
#[test]
fn the_reported_gap_is_never_below_the_true_one_on_the_gpu() {
    check(&crate::support::gpu(), Case::new, 48, 0.6);
}

#[test]
fn it_holds_for_every_loss_and_penalty_on_the_gpu() {
    check(&crate::support::gpu(), Case::of_any_kind, 28, 0.5);
}
