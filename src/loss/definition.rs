//! What a loss must define. Most have one score for a row, and implement [`Scalar`].

use crate::CurvatureKind;
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::wide_sum;
use crate::data::Domain;

/// What the rest of the crate may ask about a loss.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    pub takes: Takes,
    /// The greatest second derivative with respect to a score, if there is one.
    pub curvature_bound: Option<f64>,
    /// A number c, if there is one, such that the slopes of a row add up to at most c times its loss
    /// in size, and so does the diagonal of its second derivative. It tells how small rounding errors
    /// are once F is small.
    pub decay: Option<f64>,
    pub convexity: Convexity,
    /// `Some` if the loss is a negative log-likelihood, so that a fit can have standard errors.
    pub likelihood: Option<Dispersion>,
    /// The text of its file in `shaders/loss/`.
    pub wgsl: &'static str,
}

impl Facts {
    /// Whether the curvature of a row is the same at every score.
    pub fn is_quadratic(&self) -> bool {
        self.convexity == Convexity::Smooth { reach: f64::INFINITY }
    }

    /// Whether the loss is convex, but its curvature may jump.
    pub fn is_kinked(&self) -> bool {
        self.convexity == Convexity::Kinked
    }

    /// Whether the loss of some targets falls for ever, as a score goes to infinity.
    pub fn has_tails(&self) -> bool {
        matches!(self.takes, Takes::TwoClasses | Takes::Classes | Takes::Reals(Domain::NotNegative))
    }
}

/// What the certificate may assume of a loss ℓ. None is ever negative.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Convexity {
    None,
    /// For any scores η and any change δ with no element beyond `reach`, the slope
    /// α = ℓ′(η) + ℓ″(η) δ has
    ///
    /// ℓ(η) + ℓ\*(α) − αᵀη ≤ δᵀ ℓ″(η) δ.
    ///
    /// Here ℓ\* is the convex conjugate. A quadratic meets this for every δ, with a factor of 2 to
    /// spare.
    Smooth {
        reach: f64,
    },
    /// The loss has one score, and ℓ″ may jump. Over a short interval, it is never under half the least
    /// of its values at the ends and in the middle. So with that least value for ℓ″(η), the inequality
    /// above holds for any δ within the interval.
    Kinked,
}

/// The ratio of a target's variance to the one that its mean implies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dispersion {
    /// It is 1.
    Fixed,
    Estimated,
}

/// The targets of a loss. A class is passed as its position among the classes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Takes {
    /// With one score, which is that of the second class.
    TwoClasses,
    /// With one score, which is that of the class that the parameter names. Over two classes take a
    /// fit each.
    OneAgainstRest,
    /// With a score for each class. Adding one number to all of them changes nothing.
    Classes,
    /// With one score.
    Reals(Domain),
}

impl Takes {
    /// `None` for classes.
    pub fn domain(self) -> Option<Domain> {
        if let Self::Reals(domain) = self { Some(domain) } else { None }
    }
}

/// Some rows on their way through the CPU's kernels.
///
/// With one score for a row, every slice has an element for each row, padded to whole lanes. With
/// several, `scores` and `curvatures` hold them row by row, and each row is padded to whole lanes.
pub(crate) struct Block<'a, T> {
    /// Scores for a row.
    pub units: usize,
    /// They are replaced by the slopes of the loss, times the rows' weights.
    pub scores: &'a mut [T],
    /// If wanted: receives the curvatures, times the rows' weights.
    pub curvatures: Option<(&'a mut [T], CurvatureKind)>,
    pub targets: &'a [T],
    /// Zero in the padding.
    pub weights: &'a [T],
}

/// A loss of any number of scores.
///
/// Its second derivative is given by a *curvature* a for each score. With one score, that is the
/// derivative itself. With several, the matrix is diag(a) − a aᵀ / Σa.
pub(super) trait Definition {
    const FACTS: Facts;

    /// The loss of a row in plain f64, which every backend is tested against. It replaces the
    /// scores by the slopes, and writes the curvatures.
    fn row(
        parameter: f64,
        scores: &mut [f64],
        target: f64,
        kind: CurvatureKind,
        curvatures: &mut [f64],
    ) -> f64;

    /// The sum of a block's weighted losses. It calls `pause` about once for every eight rows.
    fn block<L: Lanes>(parameter: f64, l: L, block: Block<'_, L::Real>, pause: impl FnMut())
    -> f64;

    /// The inverse link: from the scores, the probability of each class or the mean of the target.
    fn predict(scores: &[f64], prediction: &mut [f64]);
}

/// A loss of one score, and its derivatives with respect to that score.
pub(super) struct Derivatives<V> {
    pub value: V,
    pub slope: V,
    pub hessian: V,
    /// Never negative. It is the second derivative if the loss is convex.
    pub gauss_newton: V,
}

impl<V: Copy> Derivatives<V> {
    #[inline(always)]
    pub fn convex(value: V, slope: V, curvature: V) -> Self {
        Self { value, slope, hessian: curvature, gauss_newton: curvature }
    }

    #[inline(always)]
    pub fn curvature(&self, kind: CurvatureKind) -> V {
        match kind {
            CurvatureKind::Hessian => self.hessian,
            CurvatureKind::GaussNewton => self.gauss_newton,
        }
    }
}

/// A loss of one score.
pub(super) trait Scalar: Default {
    const FACTS: Facts;

    /// For a loss that has a use for [`Loss::parameter`](super::Loss::parameter).
    fn new(_parameter: f64) -> Self {
        Self::default()
    }

    /// In plain f64, which every backend is tested against.
    fn exact(&self, score: f64, target: f64) -> Derivatives<f64>;

    /// The same for eight rows. It must be `#[inline(always)]`, to be compiled for their lanes.
    fn lanes<L: Lanes>(&self, l: L, score: L::Vector, target: L::Vector) -> Derivatives<L::Vector>;

    /// See [`Definition::predict`].
    fn predict(score: f64, prediction: &mut [f64]);
}

impl<S: Scalar> Definition for S {
    const FACTS: Facts = <S as Scalar>::FACTS;

    fn row(
        parameter: f64,
        scores: &mut [f64],
        target: f64,
        kind: CurvatureKind,
        curvatures: &mut [f64],
    ) -> f64 {
        let found = S::new(parameter).exact(scores[0], target);
        (scores[0], curvatures[0]) = (found.slope, found.curvature(kind));
        found.value
    }

    #[inline(always)]
    fn block<L: Lanes>(
        parameter: f64,
        l: L,
        mut block: Block<'_, L::Real>,
        mut pause: impl FnMut(),
    ) -> f64 {
        let (loss, mut total) = (S::new(parameter), l.constant(0.0));
        let rows = block.targets.as_chunks().0.iter().zip(block.weights.as_chunks().0);
        for (at, (scores, (targets, weights))) in
            block.scores.as_chunks_mut().0.iter_mut().zip(rows).enumerate()
        {
            pause();
            let (found, weight) = (loss.lanes(l, l.load(scores), l.load(targets)), l.load(weights));
            total = l.mul_add(weight, found.value, total);
            *scores = l.store(l.mul(weight, found.slope));
            if let Some((curvatures, kind)) = &mut block.curvatures {
                curvatures.as_chunks_mut::<LANES>().0[at] =
                    l.store(l.mul(weight, found.curvature(*kind)));
            }
        }
        wide_sum(l.store(total))
    }

    fn predict(scores: &[f64], prediction: &mut [f64]) {
        <S as Scalar>::predict(scores[0], prediction);
    }
}
