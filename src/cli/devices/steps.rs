//! The work that a GPU does by itself between round trips, beside what should come of it.

use crate::backend::card_cg::{Constraints, Preconditioner, System};
use crate::backend::cpu::CpuStore;
use crate::backend::descent::{Completion, Factor, Inverse, Pace, Part, Round, Square};
use crate::backend::{Conditioning, Kernels, Store, Weighted};
use crate::core::vector::add_scaled;
use crate::core::workers::Workers;
use crate::predictor::{LayerShape, Shape};
use crate::{CurvatureKind, Dataset, Result, Sample, Storage};

/// With blocks on all the columns of one score, CG is done in so many steps.
const EXACT_STEPS: usize = 2;
/// Those of other problems are followed for so many.
const FOLLOWED_STEPS: usize = 10;
const MOST_EXACT: usize = 200;

/// What the matrix makes of a solution by CG on the first kernels, according to the second, and the
/// right-hand side. `None` if there is no such check for this problem.
pub fn of_cg(
    [ours, theirs]: [&Kernels<'_>; 2],
    shape: &Shape,
    x: &[f64],
) -> Result<Option<[Vec<f64>; 2]>> {
    let Some(mut card) = ours.losses.cg(Constraints { centred: false, ties: None })? else {
        return Ok(None);
    };
    let (sample, kind) = (&Sample::all(ours.losses.terms()), CurvatureKind::GaussNewton);
    // Beside this penalty, a diagonal leaves so little of the losses' matrix that CG soon converges.
    let is_exact = shape.units() == 1 && shape.features <= MOST_EXACT;
    let diagonal = vec![if is_exact { 0.0 } else { 1.0 }; shape.stride()];
    let (penalties, goal) = (diagonal.clone(), 1e-6);
    card.load(&System {
        x,
        sample,
        kind,
        factor: 1.0,
        thinned: None,
        penalties,
        diagonal: diagonal.clone(),
        goal,
    })?;
    card.precondition(Preconditioner::Diagonal)?;
    if is_exact {
        let coefficients = theirs.losses.survey(x, sample, kind, &[])?.curvatures;
        let rows = &[&Weighted { rows: sample.clone(), per_row: 1, coefficients }];
        let (columns, share) =
            (&[Vec::from_iter(0..shape.features as u32)], 1.0 / sample.len() as f64);
        card.precondition(Preconditioner::Blocks { columns, rows, share, damping: 0.0 })?;
    }
    let mut gradient = x.to_vec();
    theirs.losses.gradient(x, sample, &mut gradient)?;
    let mut square = card.start(&gradient)?;
    for _ in 0..if is_exact { EXACT_STEPS } else { FOLLOWED_STEPS } {
        let curvature = card.multiply()?;
        square = card.advance(if curvature > 0.0 { square / curvature } else { 0.0 });
    }
    let (step, mut product) = (card.finish(0.0)?, x.to_vec());
    theirs.losses.curvature(x, sample, kind)?.multiply(&step, &mut product)?;
    add_scaled(&mut product, diagonal[0], &step);
    Ok(Some([product.iter().map(|element| -element).collect(), gradient]))
}

/// How far two steps move a network's weights, and its moments after them, on these kernels and on the CPU.
pub fn of_network(
    ours: &Kernels<'_>,
    (data, conditioning): (&Dataset<'_>, &Conditioning),
    shape: &Shape,
    x: &[f64],
) -> Result<Option<[Vec<f64>; 2]>> {
    let (cpu, rows) = (
        CpuStore::new(data, conditioning, Storage::F32, Workers::default()),
        data.features().rows(),
    );
    let inverse = |layer: &LayerShape| Inverse {
        of_inputs: Factor::diagonal(vec![1.0; layer.stride()]).into(),
        of_errors: Factor::Whole(faer::Mat::identity(layer.units, layer.units)),
        share: 1.0,
    };
    let inverses = &Vec::from_iter(shape.layers.iter().map(inverse));
    let pace = Pace { radius: 0.3, reach: 9.0, momentum: 0.5, averaging: 0.5, decay: 0.01 };
    let steps = &[7, 11]
        .map(|every| (Sample::from_indices((0..rows as u32).step_by(every).collect()), pace));
    let run = |kernels: &Kernels<'_>| {
        let Some(mut descent) =
            kernels.losses.descent(&Completion { share: 1.0, penalty: None })?
        else {
            return Ok(None);
        };
        descent.restart(x)?;
        let outcome = descent.run(&Round { steps, inverses, survey: &steps[0].0, seed: 1 })?()?;
        let diagonals = Square::all(shape)
            .into_iter()
            .flatten()
            .flat_map(|square| square.range().step_by(square.order + 1));
        let mut found = descent.get(Part::Average)?;
        found.extend(diagonals.map(|at| outcome.moments[at] / steps[0].0.len() as f64));
        Ok::<_, crate::Error>(Some(found))
    };
    Ok(run(ours)?.zip(run(&cpu.kernels(shape))?).map(<[_; 2]>::from))
}
