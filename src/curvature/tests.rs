//! Each model against the Hessian that it stands for.

use super::choice::Kind;
use super::thinning::Curvatures;
use crate::backend::conformance::{Case, assert_close};
use crate::core::vector::dot;
use crate::objective::tests::with_objective;
use crate::{CurvatureKind, FiniteSum, Problem, Sample};

/// Dense and sparse, with and without an intercept and standardised columns.
pub(crate) fn cases(
    problem: Problem,
    rows: usize,
    features: usize,
) -> impl Iterator<Item = (Case, [bool; 2])> {
    let case =
        move |density| Case { density, weighted: true, ..Case::new(problem, rows, features) };
    [None, Some(0.15)].into_iter().flat_map(move |density| {
        [[true; 2], [false; 2], [true, false]].map(|flags| (case(density), flags))
    })
}

#[test]
fn every_preconditioner_is_symmetric_and_definite_and_a_whole_one_inverts_the_hessian() {
    for (case, flags) in [Problem::Logistic, Problem::Softmax]
        .into_iter()
        .flat_map(|problem| cases(problem, 150, 40))
    {
        with_objective(case, flags, |objective, x| {
            let all = Sample::all(objective.terms());
            let (rows, lengths) =
                objective.by_rows().survey(&x, &all, CurvatureKind::Hessian, Some(1.0)).unwrap();
            let curvatures = Curvatures::thinned(objective, rows, Some(lengths), 1e100).unwrap();
            let [a, b] = [f64::sin, f64::cos].map(|wave| {
                let mut vector = Vec::from_iter((0..x.len()).map(|at| wave(at as f64 * 1.7)));
                objective.to_device.project(&mut vector);
                vector
            });
            let partial =
                [Kind::RoughDiagonal, Kind::Diagonal, Kind::Columns(9, 0.5), Kind::Rows(30)];
            let whole = [Kind::Columns(40, 1.0), Kind::Rows(100)];
            for (at, kind) in partial.into_iter().chain(whole).enumerate() {
                let (metric, context) = (
                    kind.build(objective, &curvatures).unwrap(),
                    format!("{kind:?} {flags:?} {case:?}"),
                );
                let (solved_a, solved_b) = (metric.solved(&a), metric.solved(&b));
                let scale = (dot(&a, &solved_a) * dot(&b, &solved_b)).sqrt();
                assert!(dot(&a, &solved_a) > 0.0 && dot(&b, &solved_b) > 0.0, "{context}");
                assert!(
                    (dot(&a, &solved_b) - dot(&b, &solved_a)).abs() < 1e-9 * scale,
                    "{context}"
                );
                if at >= partial.len() && case.problem == Problem::Logistic {
                    let mut back = vec![0.0; x.len()];
                    objective
                        .by_rows()
                        .hessian_of(&curvatures.rows)
                        .unwrap()
                        .multiply(&solved_a, &mut back)
                        .unwrap();
                    // They are damped by up to a ten-thousandth of the diagonal.
                    assert_close(&back, &a, 1e-2, &context);
                }
            }
        });
    }
}
