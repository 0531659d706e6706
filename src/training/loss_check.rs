//! A check of a caller's own loss.

use rand::SeedableRng;

use crate::backend::Store;
use crate::backend::reference::ReferenceStore;
use crate::core::vector::{norm, plus_scaled};
use crate::core::{Random, ensure};
use crate::loss::Loss;
use crate::{CurvatureKind, CustomLoss, Resident, Result, Sample};

impl Resident<'_> {
    /// Tests a loss on some of these rows: its derivatives against finite differences, that it is not
    /// negative, that it is convex if it claims so, and that this device agrees with the reference. On a
    /// GPU, that compares its WGSL with its Rust.
    ///
    /// # Errors
    /// If it fails a test, with what is wrong.
    pub fn check_loss(&self, loss: CustomLoss) -> Result<()> {
        /// Far above the rounding errors of f32, and far below those of a wrong formula.
        const TOLERANCE: f64 = 1e-3;
        let (data, random) = (self.data, &mut Random::seed_from_u64(0));
        let training = self.training().loss(loss);
        let objective = training.objective(&self.home, &crate::core::group::Alone)?;
        let (shape, constant) = (&objective.shape, objective.constant);
        let sample =
            Sample::uniform(data.features().rows(), data.features().rows().min(2000), random);
        let reference = ReferenceStore {
            data,
            conditioning: self.conditioning.clone(),
            storage: self.device.storage.at_first(),
        };
        let both = [self.home.store.kernels(shape).losses, reference.kernels(shape).losses];

        // Scores scatter about the best constant, as widely as the targets do.
        let (mut x, spread) =
            (shape.random_point(random), (constant.loss / constant.curvature).sqrt());
        let sizes = x.iter_mut().zip(&objective.summary.mean_squares);
        sizes
            .for_each(|(x, square)| *x *= if *square > 0.0 { spread / square.sqrt() } else { 0.0 });
        x[shape.features] = constant.score;
        let scores = reference.kernels(shape).products.times(&x, &sample)?;
        let scores = Vec::from_iter(
            sample
                .iter()
                .zip(scores)
                .map(|(row, score)| (score + data.offset(row), data.target(row))),
        );
        for &(score, target) in &scores {
            let (found @ [value, _, curvature], place) = (
                shape.loss().at(score, target),
                format!("at the score {score} and the target {target}"),
            );
            ensure!(
                found.iter().all(|v| v.is_finite()) && value >= 0.0,
                "the loss and its derivatives are {found:?} {place}: they must be finite, and the loss not negative"
            );
            ensure!(
                curvature >= 0.0 || !shape.is_convex(),
                "the loss is not convex {place}; declare it nonconvex"
            );
        }
        for (name, miss) in
            ["first", "second"].into_iter().zip(misses(shape.loss(), &scores, spread.max(1e-6)))
        {
            ensure!(
                miss < TOLERANCE,
                "the {name} derivative of the loss is off by {miss:.1e} from finite differences"
            );
        }

        let [ours, theirs] = both.each_ref().map(|losses| {
            let mut gradient = x.clone();
            let value = losses.gradient(&x, &sample, &mut gradient)?;
            let curvatures = losses.survey(&x, &sample, CurvatureKind::Hessian, &[])?.curvatures;
            Ok::<_, crate::Error>([
                vec![value],
                gradient,
                vec![curvatures.iter().map(|a| a.abs()).sum()],
            ])
        });
        // Rounding may put a row on the other side of a kink.
        let tolerances = [
            ("value", TOLERANCE),
            ("first derivative", TOLERANCE),
            ("second derivative", 10.0 * TOLERANCE),
        ];
        for ((ours, theirs), (name, tolerance)) in ours?.iter().zip(&theirs?).zip(tolerances) {
            let miss = norm(&plus_scaled(ours, -1.0, theirs));
            ensure!(
                miss <= tolerance * norm(theirs),
                "the {name} of the loss on {} is off by {:.1e} from that in Rust",
                self.home.info.name,
                miss / norm(theirs)
            );
        }
        Ok(())
    }
}

/// How far the first and the second derivative are from central differences, as shares of their sizes.
/// A row's best spacing counts, since the wider ones may span a kink.
fn misses(loss: Loss, scores: &[(f64, f64)], spread: f64) -> [f64; 2] {
    [1, 2].map(|order| {
        let of_row = |&(score, target): &(f64, f64)| {
            let given = loss.at(score, target)[order];
            let miss = |spacing: f64| {
                let [ahead, behind] =
                    [spacing, -spacing].map(|t| loss.at(score + t, target)[order - 1]);
                let found = (ahead - behind) / (2.0 * spacing);
                [(found - given).abs(), found.abs().max(given.abs())]
            };
            let tries = [1e-3, 1e-5, 1e-7].map(|share| miss(share * spread));
            tries.into_iter().min_by(|a, b| a[0].total_cmp(&b[0])).unwrap_or_default()
        };
        let [miss, size] =
            scores.iter().map(of_row).fold([0.0; 2], |a, b| [a[0] + b[0], a[1] + b[1]]);
        miss / size.max(f64::MIN_POSITIVE)
    })
}
