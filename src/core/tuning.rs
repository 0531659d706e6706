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

/// The most parameters in any explicit matrix: it then has 50 MB, and takes a tenth of a second.
pub const LARGEST_MATRIX: usize = 2500;
/// A Hessian from m rows shrinks the gap by about d/m in a step. So it takes at least the first
/// number of rows for each parameter, and more than the second are of little use.
pub const HESSIAN_ROWS: (f64, f64) = (6.0, 200.0);
/// Between those, it takes the rows that cost this many gradients. By trial.
pub const AFFORDABLE: f64 = 1.5;
/// A Hessian that never changes takes all rows if that costs at most this many gradients, and they are
/// at most the second number. One step then ends the fit. With more rows, samples save more.
pub const CONSTANT_HESSIAN: (f64, usize) = (6.0, 200_000);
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

// Wide problems: the choice of a model

/// The whole Hessian is the model while it costs at most this many passes. Around that, it and CG
/// take the same time. By trial.
pub const FULL_PASSES: f64 = 8.0;
/// The n × n form is used while it costs at most this many passes, which is what CG takes on such rows.
pub const ROW_SPACE_PASSES: f64 = 100.0;
/// The most Newton steps in that form. Separable rows under a faint penalty take about 20.
pub const ROW_SPACE_STEPS: usize = 60;
/// The steps of CG that a solve takes even with a good preconditioner. Those beyond are lost.
pub const FAIR_STEPS: usize = 2;
/// The lost steps below which a diagonal is good enough: any better model takes a few passes too.
pub const LEAST_LOSS: f64 = 4.0;
/// A block on heavy columns may cost this many times what was lost, since it serves for several
/// solves. A model on heavy rows serves for one, and adds to the cost of each step. By trial.
pub const COLUMNS_EARNING: f64 = 1.6;
pub const ROWS_EARNING: f64 = 0.4;
/// Which rows are heavy changes with any real step: one whose model was off by this share.
pub const STALE_ROWS: f64 = 0.05;
/// Heavy rows are tried first if they hold this share of the curvature, and if the rows that rival the
/// penalty are at most this many times the columns that do. By trial.
pub const CONCENTRATED: f64 = 0.25;
pub const ROWS_FAVOUR: f64 = 6.0;
/// With this many steps of CG for a digit, a model is doing little better than a diagonal.
pub const POOR_PACE: f64 = 15.0;
/// The bytes that a preconditioner may hold.
pub const MODEL_MEMORY: f64 = 3e8;

// Wide problems: the models. By trial, where no reason gives the number.

/// The least rows for each column of a dense block. From fewer, it is far off in its weak directions.
pub const ROWS_PER_COLUMN: f64 = 3.0;
/// The share of the diagonal that is added to such a block, for the directions that its rows missed.
pub const BLOCK_DAMPING: f64 = 0.005;
/// This share of a heavy row's curvature goes to the diagonal too. It bounds what cancels in
/// Woodbury's identity by what single precision can bear.
pub const HEAVY_ROW_SHARE: f64 = 1e-4;
/// This share of the light rows' diagonal counts. Being few beside the columns, they leave most
/// directions to the penalty alone, and their whole diagonal would hide that.
pub const LIGHT_ROW_SHARE: f64 = 0.2;
/// A row is sure to be in the products at first if this many times its importance is over the mean.
pub const THOROUGHNESS: f64 = 2.0;
/// In that mean, no row counts for more than this many.
pub const IMPORTANCE_CAP: f64 = 30.0;
/// If more than this share of the rows would be kept, all are: rows in order are read faster.
pub const NEARLY_ALL: f64 = 0.7;
/// The share of the nominal curvature that a mean row has left near the optimum of a wide problem.
pub const FADED: f64 = 0.01;
/// The first sample has this many rows for each feature, whatever the number of classes.
pub const WIDE_ROWS_PER_FEATURE: usize = 8;
/// The bounds of [`FORCING`] for these problems. Rougher steps throw long rows to the wrong side.
pub const NEWTON_FORCING: (f64, f64) = (0.03, 0.15);
/// A solve ends after this many steps, to get a better preconditioner, unless the last was long too.
pub const NEWTON_STEPS: usize = 40;
/// A step is carried further while this share of its first slope is left, and at most so many times.
/// An exponential tail leaves 1/e.
pub const STILL_STEEP: f64 = 0.2;
pub const EXTENSIONS: usize = 2;
/// The most passes to find the row that stopped a step. Together they cost what a short solve does.
pub const BISECTIONS: usize = 5;
/// The damping falls by this factor with each whole step, and is dropped once it is this share of the
/// curvature along one.
pub const DAMPING_DECAY: f64 = 4.0;
pub const NEGLIGIBLE_DAMPING: f64 = 0.05;

// Dual sweeps. By trial.

/// They are used up to this ratio of a row's curvature to the penalty's. An epoch gains a digit if it
/// is under 1. From about 10 they only make a start, but spare Newton's method its dearest steps.
pub const STIFFEST: f64 = 250.0;
/// And, with one score for a row, up to this many bytes. Beyond the caches, one thread that
/// reads rows at random falls behind Newton's method on all.
pub const SWEPT_BYTES: usize = 1 << 26;
/// The most over-relaxation, and the ratio at which it peaks. Far below, a plain step is nearly exact.
/// Far above, the loss is too far from quadratic along a step.
pub const OVER_RELAXATION: (f64, f64) = (0.6, 5.0);
/// The squared length of the intercept's column, over that of a row: as much as a few common words.
/// Under a strong penalty it is longer: the rows' curvature on it is at least the second number times
/// the penalty's.
pub const INTERCEPT_LENGTH: (f64, f64) = (0.06, 300.0);
/// They aim at this share of the tolerance. Their estimate of the gap misses what the last rows of an
/// epoch have in common, and an epoch too many costs less than a Newton step.
pub const SWEEP_MARGIN: f64 = 0.1;
/// Newton's method takes over once an epoch leaves this share of the gap.
pub const SLOW_SWEEPS: f64 = 0.7;

// The proximal method. By trial.

/// A working set may take in this many new columns, or as many as are in use.
pub const NEW_COLUMNS: usize = 64;
/// Those whose slope is over this share of λ₁ are candidates, since a step may tip them over it.
pub const NEARLY_ACTIVE: f64 = 0.85;
/// A working set has an explicit matrix up to this order, since CG is slow where the columns in use
/// are about as many as the rows. It has one beyond, while a factor costs at most this many passes.
pub const PROXIMAL_ORDER: usize = 1000;
pub const PROXIMAL_FACTOR: f64 = 30.0;
/// A matrix is kept while a step leaves at most this share of the expected gain.
pub const PROXIMAL_SLOW: f64 = 0.05;
/// The share of its residual that a subproblem is left with: for a step, and for a certificate.
pub const PROXIMAL_FORCING: (f64, f64) = (0.03, 1e-5);
/// The products after which CG visits no new face: for a step, and for a certificate.
pub const PROXIMAL_PRODUCTS: (usize, usize) = (30, 300);
/// The most sweeps of coordinate descent before CG takes over.
pub const COLUMN_SWEEPS: usize = 5;
/// The shares of the parameters that change their sides, under which sweeps have found the face, and
/// over which a step of CG has left it.
pub const FEW_CROSSINGS: (f64, f64) = (0.002, 0.02);
/// The share of a row that damps sparse columns at a cold start, and the factor by which a whole step
/// lowers it. A shortened step raises it twice as fast.
pub const CAUTION: (f64, f64) = (0.2, 3.0);
/// The most faces that one solve visits, and the most steps of CG on one.
pub const FACES: usize = 100;
pub const FACE_STEPS: usize = 50;

// Nonconvex linear problems

/// Above this many parameters, the norm is a diagonal, and there is no explicit Hessian.
pub const INDEFINITE_LIMIT: usize = 1100;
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
pub const DIAGONAL_ROWS: usize = 5000;
/// Work on a vector of this many parameters is worth handing to other threads.
pub const SHARED_VECTOR: usize = 1 << 12;

// Networks. By trial, on covtype, MNIST, ijcnn1, skin, a9a, California housing and rows of HIGGS and
// SUSY, with one to four hidden layers and each activation. The measure was the test loss.

/// A batch has this many times the cube root of the rows that the whole run visits. Without a budget,
/// the run is taken to last so many epochs.
pub const BATCH_SCALE: f64 = 5.6;
pub const USUAL_EPOCHS: f64 = 10.0;
/// A batch's gradient has at least this many terms for each parameter. On wide, sparse rows, the rest
/// of a step would else take nearly all the time.
pub const LEAST_BATCH_WORK: f64 = 8.0;
/// With fewer rows, every step takes them all.
pub const FEWEST_SAMPLED: usize = 100;
/// The radius, over the square roots of the batch size and of the best constant's loss. It also falls
/// with the fourth root of the loss that is left.
pub const NETWORK_RADIUS: f64 = 0.0012;
/// In the same units, it is at least this over the steps of a budget. Fewer and shorter steps would not
/// even undo the random start.
pub const JOURNEY: f64 = 3.0;
/// The share of it that is kept up without a budget: about its mean over a budget.
pub const STEADY_RADIUS: f64 = 0.7;
/// The steps over which the radius rises, while the momentum and the factors settle.
pub const WARM_UP_STEPS: f64 = 10.0;
/// The radius of the first layer and that of the last, over that of each other.
pub const OUTER_LAYERS: (f64, f64) = (1.5, 1.3);
/// The most of the factors' Newton step to take. A whole one would fit the batch's noise.
pub const RESTRAINT: f64 = 0.2;
pub const MOMENTUM: f32 = 0.92;
/// The candidate is an average over about the last 1 / this of the steps.
pub const AVERAGING: f64 = 10.0;
/// Up to this many rows, or the second number for each parameter, a network learns their noise within an
/// epoch or two. The decay and the damping hold that off, and fade with more rows.
pub const FEW_ROWS: (f64, f64) = (8000.0, 0.25);
/// The share of the weights that a step takes off, over its radius.
pub const DECAY: f64 = 0.7;
/// That share falls with the root of the loss that is left, but only to this. With less, a network that
/// fits all its rows would let its weights wander.
pub const LEAST_DECAY: f64 = 0.5;
/// The damping of each factor, in units of its mean eigenvalue, for very many rows and for few.
/// Whitening a weak direction speeds up the fit of its noise too. That of the features is for each one.
pub const FEATURE_DAMPING: (f64, f64) = (0.0026, 0.024);
pub const HIDDEN_DAMPING: (f64, f64) = (0.07, 0.28);
pub const ERROR_DAMPING: (f64, f64) = (0.25, 0.5);
/// The least eigenvalue of an errors' factor, in case no error reaches a layer.
pub const LEAST_ERRORS: f64 = 1e-12;
/// The size of the first layer's random weights, and of all hidden biases, over what the activation
/// bends over. What is left of large ones at the end is noise.
pub const FIRST_WEIGHTS: f64 = 0.6;
pub const FIRST_BIASES: f64 = 0.4;
/// See `squared_spreads`. With up to 0.8, the spread of a normal feature is its standard deviation.
pub const JUMP_SHARE: f64 = 0.7;
/// A feature that jumps in this share of the rows does so only a dozen times in the columns' sample.
pub const RARE_JUMPS: f64 = 0.0125;

/// The factors are renewed after at least this many rows and this many steps, which then outweigh
/// inverting them, and a GPU's round trip.
pub const ROUND: (usize, usize) = (16_384, 8);
/// The rows that renew them, and the weight of those against all earlier ones.
pub const SURVEY_ROWS: usize = 512;
pub const SURVEY_WEIGHT: f64 = 0.35;
/// A wider factor would cost more than a batch. A multiple of the identity stands in, from so many units.
pub const WIDEST_FACTOR: usize = 1025;
pub const EXEMPLARY_UNITS: usize = 64;
/// Up to the first number of features, their factor is exact. Up to the second, it knows their strongest
/// directions, whose number follows. The others differ little once they are damped.
pub const MOST_WHITENED: (usize, usize) = (200, 4096);
pub const STRONG_DIRECTIONS: usize = 30;
/// That factor is estimated from about so many values, within these bounds on the rows.
pub const WHITENING_VALUES: usize = 1 << 20;
pub const WHITENING_ROWS: (usize, usize) = (1024, 8192);

/// Under a budget, F is evaluated after this many epochs. It costs a third of one.
pub const EPOCHS_PER_ITERATION: usize = 8;
/// Without one, the sample doubles once an epoch gains less than half this share of F, and in any case
/// after so many epochs. So s reaches n.
pub const EPOCH_GAIN: f64 = 0.002;
pub const EPOCHS_PER_SIZE: usize = 16;
/// The radius then shrinks by this, and by this again whenever a candidate is refused.
pub const STALL_SHRINK: f64 = 0.7;
/// Rows times parameters between two signs of life: a few tenths of a second on a CPU.
pub const PULSE_WORK: usize = 1 << 33;

// Early stopping

/// The share of the rows that is held out, within these bounds on their number. If the least is over
/// twice that share, none can be spared.
pub const VALIDATION_SHARE: f64 = 0.1;
pub const VALIDATION_ROWS: (f64, f64) = (60.0, 1e5);
/// The gradient evaluations without an improvement after which a fit stops: ten epochs and their F.
pub const EARLY_PATIENCE: f64 = 15.0;
/// An improvement is a fall by this share of the loss, and by the second share of the first loss.
pub const LEAST_IMPROVEMENT: (f64, f64) = (1e-3, 2e-4);

// When and how to certify

/// The rows of a first certificate with a step on the intercepts. That step costs next to nothing of
/// the bound, so a few rows' curvature is enough for it.
pub const INTERCEPT_ROWS: usize = 1024;
/// The least rows of any other certificate, for each parameter in its block. With fewer, its weakest
/// direction is far weaker than the Hessian's.
pub const CERTIFIED_ROWS: f64 = 50.0;
/// The parameters in its block, if all of them would be over [`LARGEST_MATRIX`].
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
/// In unpenalised regression, a gap is relative to F\* or this share of the best constant's F,
/// whichever is more. The second is for a device that has only single precision.
pub const EXACT_FIT: [f64; 2] = [1e-12, 1e-6];
/// A row whose slope is under this share of the nominal curvature is out on the tail of its loss.
pub const SETTLED: f64 = 1e-8;
/// A convex fit turns to exact Hessians after this many passes, or this many failed certificates.
pub const CRAWLING_PASSES: f64 = 200.0;
pub const FAILED_PROOFS: usize = 5;
/// The most parameters in the matrix of a certificate that would else be an estimate: 134 MB.
pub const LARGEST_PROOF: usize = 4096;

// Estimates, where there is no certificate

/// CG proves nothing about its residual. It is charged as if it lay where the preconditioned Hessian
/// has this eigenvalue, which is about the least that single precision resolves.
pub const LEAST_EIGENVALUE: f64 = 1e-8;
/// A point of a nonconvex problem is stationary if its gap would be within the tolerance even with
/// this share of the nominal curvature.
pub const LEAST_CURVATURE: f64 = 1e-3;
