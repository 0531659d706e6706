//! The constants that steer the default method, each with its reason. None of them can make a fit
//! that is called converged wrong, save the two under "Estimates".
//!
//! The paper's own constants are in `optim/policy/paper.rs`, and the sizes that suit a cache or a GPU
//! are with their kernels. "By trial" means on the sets of `docs/benchmarks.md`.

// Samples of a linear problem

/// The first sample has this many rows for each parameter, so that its optimum is a useful start.
pub const ROWS_PER_PARAMETER: usize = 20;
/// The same for a nonconvex loss, which may never leave a minimum that a small sample led it into.
pub const NONCONVEX_ROWS_PER_PARAMETER: usize = 100;
/// With fewer rows, a step costs little but its overhead.
pub const LEAST_SAMPLE: usize = 500;
/// From one sample to the next. All samples together then cost about a pass.
pub const SAMPLE_GROWTH: usize = 8;
/// The most steps on one sample. It bounds R, so s reaches n whatever the steps gain.
pub const STEPS_PER_SAMPLE: usize = 10;
/// The rows from which the columns' typical sizes are estimated: to a few per cent, if dense.
pub const COLUMN_SAMPLE: usize = 1024;
/// The intercept of a class that has no weight. Its probability is then below 1e-34.
pub const ABSENT_SCORE: f64 = -80.0;

// The trust region

/// η₁: a step is accepted if it gains this share of the prediction. Any small share serves the proof.
pub const ACCEPT: f64 = 0.01;
/// η₂ and γ₂: the radius grows sooner and faster than in the textbooks, since a step that it cuts
/// short wastes a pass.
pub const VERY_SUCCESSFUL: f64 = 0.7;
pub const RADIUS_GROWTH: f64 = 3.0;
/// The least γ₁. Interpolation cannot be trusted to shrink a step further.
pub const LEAST_SHRINK: f64 = 0.1;

// The full Hessian

/// Above this many parameters, forming and factoring it costs more than the products it saves.
pub const EXPLICIT_LIMIT: usize = 1100;
/// A Hessian from m rows shrinks the gap by about d/m in a step. So it takes at least the first
/// number of rows for each parameter, and more than the second are of little use.
pub const HESSIAN_ROWS: (f64, f64) = (6.0, 200.0);
/// Between those, it takes the rows that cost this many gradients. By trial.
pub const AFFORDABLE: f64 = 1.5;
/// A step that leaves more than this share of the decrement calls for a new Hessian. The second is
/// for Hessians that see every row: they cost more, and the next is no better a sample.
pub const SLOW: (f64, f64) = (0.03, 0.2);
/// A Hessian is kept until the gradients it has served cost this share of a new one. By trial.
pub const AMORTISED: f64 = 0.4;
/// A Hessian of all rows is kept while no score has moved by this, nor so any curvature by a tenth.
pub const UNMOVED: f64 = 0.1;
/// A column is rare if it is in this share of the rows: an even draw of 500 is likely to miss it.
pub const RARE: f64 = 0.002;
/// The secant pairs that correct a Hessian. Few serve for more steps than this.
pub const SECANT_PAIRS: usize = 20;
/// Curvature fades as rows are classified more surely. Secants may scale a Hessian down this far.
pub const MOST_STRETCH: f64 = 10.0;
/// The rows from which a rate of thinning is estimated, to a few per cent.
pub const PILOT_ROWS: usize = 1024;
/// The coefficients of rows that are held at a time: 32 MB.
pub const COEFFICIENTS_AT_ONCE: usize = 1 << 22;

// Nonconvex linear problems

/// The norm holds back features that are in fewer rows than about this. A step could saturate those
/// rows on the wrong side, where the loss is flat.
pub const SEEN: f64 = 30.0;
/// A Hessian that costs more than this many gradients gives way to exact products: CG takes fewer.
pub const DEAR: f64 = 8.0;

// CG

/// It reduces the residual to the last model's relative error, but within these shares. Solving a
/// model more exactly than it describes F gains nothing.
pub const FORCING: (f64, f64) = (0.01, 0.3);
/// The most steps of a solve. After so many, the model is stale enough to be worth renewing.
pub const CG_STEPS: usize = 250;
/// A diagonal is renewed once the relative errors of the models since add up to this. By trial.
pub const STALE: f64 = 0.3;
/// A diagonal takes at least this many rows, so that it sees most columns of text.
pub const DIAGONAL_ROWS: usize = 10_000;
/// Work on a vector of this many parameters is worth handing to other threads.
pub const SHARED_VECTOR: usize = 1 << 12;

// Networks. By trial on MNIST.

/// Enough rows to estimate the factors, and to outweigh the cost of applying them.
pub const NETWORK_SAMPLE: usize = 1000;
/// The share of the factors' Newton step to take. A whole one would fit the sample's noise.
pub const RESTRAINT: f64 = 0.2;
/// The rows from which the factor of the features is estimated, once.
pub const WHITENING_ROWS: usize = 4096;
/// With more features, applying that factor would cost more than a step, and its diagonal serves.
pub const MOST_WHITENED: usize = 1100;
/// The damping of each factor, in units of its mean eigenvalue. That of the features is strong:
/// whitening their weak directions too would fit the noise there, and cost test accuracy.
pub const FEATURE_DAMPING: f64 = 5.0;
pub const HIDDEN_DAMPING: f64 = 0.1;
pub const ERROR_DAMPING: f64 = 0.3;

// When and how to certify

/// The rows of a first certificate with a step on the intercepts. That step costs next to nothing of
/// the bound, so a few rows' curvature is enough for it.
pub const INTERCEPT_ROWS: usize = 1024;
/// The least rows of any other certificate, for each parameter in its block. With fewer, its weakest
/// direction is far weaker than the Hessian's.
pub const CERTIFIED_ROWS: f64 = 50.0;
/// A certificate takes all columns up to this many parameters, which are 50 MB and a tenth of a
/// second. Beyond that, it takes a block of the second size.
pub const CERTIFIED_WHOLE: usize = 2500;
pub const CERTIFIED_PART: usize = 512;
/// The discounts that it tries in turn. The last suits the most that f32 can lose.
pub const DISCOUNTS: [f64; 6] = [1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5];
/// A step that moves no score by more than this is well within the reach of every loss.
pub const TAME_REACH: f64 = 0.25;
/// With an expected gap of this share of the tolerance, further steps will not help a proof.
pub const OVERDUE: f64 = 1e-4;
/// Full-batch iterations with gains lost in rounding, after which there is no more to be had.
pub const PATIENCE: usize = 8;
/// Newton's method that takes this many full-batch iterations may be held back by rounding.
pub const SUSPICIOUS: usize = 16;
/// An unpenalised F below this is sinking toward an infimum that it never attains.
pub const VANISHED: f64 = 1e-12;

// Estimates, where there is no certificate

/// CG proves nothing about its residual. It is charged as if it lay where the preconditioned Hessian
/// has this eigenvalue, which is about the least that single precision resolves.
pub const LEAST_EIGENVALUE: f64 = 1e-8;
/// A point of a nonconvex problem is stationary if its gap would be within the tolerance even with
/// this share of the nominal curvature.
pub const LEAST_CURVATURE: f64 = 1e-3;
