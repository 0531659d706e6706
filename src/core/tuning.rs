//! The constants of the default method that several files share, and those of networks. The others are
//! beside the code that uses them. None here can make a fit that is called converged wrong.
//!
//! "By trial" means on the sets of `docs/benchmarks.md`, without those that are put aside.

// Samples and matrices

/// The first sample has this many rows for each parameter, so that its optimum is a useful start.
pub const ROWS_PER_PARAMETER: usize = 20;
/// The rows from which the columns' typical sizes are estimated: to a few per cent, if dense.
pub const COLUMN_SAMPLE: usize = 1024;
/// The most parameters in any explicit matrix: it then has 50 MB, and takes a tenth of a second.
pub const LARGEST_MATRIX: usize = 2500;
/// The same for a certificate that would else be an estimate: 134 MB.
pub const LARGEST_PROOF: usize = 4096;
/// The least rows of a Hessian for each parameter. From m rows, a step leaves about d/m of the gap.
pub const LEAST_HESSIAN_ROWS: f64 = 6.0;
/// With more rows than this, samples save more than one exact Hessian of a quadratic loss does.
pub const AT_ONCE_ROWS: usize = 200_000;
/// The coefficients of rows that are held at a time: 32 MB.
pub const COEFFICIENTS_AT_ONCE: usize = 1 << 22;

// CG

/// The steps that a solve takes even with a good preconditioner. Those beyond count as lost.
pub const FAIR_STEPS: usize = 2;
/// The lost steps below which a diagonal is good enough: any better model takes a few passes too.
pub const LEAST_LOSS: f64 = 4.0;
/// The most steps of a solve. After so many, the model is stale enough to be worth renewing.
pub const CG_STEPS: usize = 250;
/// A diagonal is renewed once the relative errors of the models since add up to this. By trial.
pub const STALE: f64 = 0.3;
/// A diagonal takes at least this many rows, so that it sees most columns of text.
pub const DIAGONAL_ROWS: usize = 5000;

// Certificates

/// The least rows of a certificate for each parameter in its matrix. With fewer, its weakest direction is
/// far weaker than the Hessian's.
pub const CERTIFIED_ROWS: f64 = 50.0;
/// A step that moves no score by more than this is well within the reach of every loss.
pub const TAME_REACH: f64 = 0.25;

// Nonconvex linear problems, and a caller's own sum

/// The first sample's rows for each parameter. The method may never leave a minimum that a smaller sample
/// led it into.
pub const NONCONVEX_ROWS_PER_PARAMETER: usize = 100;
/// The norm holds back features that are in fewer rows than about this. A step could saturate those
/// rows on the wrong side, where the loss is flat.
pub const SEEN: f64 = 30.0;
/// A Hessian that costs more than this many gradients gives way to exact products: CG takes fewer.
pub const DEAR: f64 = 8.0;
/// CG reduces the residual to the last model's relative error, but within these shares. Solving a model
/// more exactly than it describes F gains nothing.
pub const LEAST_FORCING: f64 = 0.01;
pub const MOST_FORCING: f64 = 0.3;

// Networks. By trial, on covtype, MNIST, ijcnn1, skin, a9a, California housing and rows of HIGGS and
// SUSY, with one to four hidden layers and each activation. The measure was the test loss.

/// A batch has this many times the cube root of the rows that the whole run visits. Without a budget,
/// the run is taken to last so many epochs.
pub const BATCH_SCALE: f64 = 5.6;
pub const USUAL_EPOCHS: f64 = 10.0;
/// A batch's gradient has at least this many terms for each parameter. On wide, sparse rows, the rest
/// of a step would else take nearly all the time.
pub const LEAST_BATCH_WORK: f64 = 8.0;
/// With fewer rows, every step of a fit that is to converge takes them all.
pub const FEWEST_SAMPLED: usize = 100;
/// The radius, over the square roots of the batch size and of the best constant's loss. It also falls
/// with the fourth root of the loss that is left.
pub const NETWORK_RADIUS: f64 = 0.0012;
/// In the same units, it is at least this over the steps of a budget. Fewer and shorter steps would not
/// even undo the random start.
pub const JOURNEY: f64 = 3.0;
/// On a stream, whose end is not known, it starts at this, and falls with the root of the steps after so many.
pub const STREAM_RADIUS: f64 = 0.05;
pub const STREAM_STEPS: f64 = 20.0;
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
/// A prior holds the weights back in place of the decay. The radius and the damping are then this many times
/// the usual: the steps can be bolder, and should favour the strong directions.
pub const UNDER_PRIOR: f64 = 2.0;
/// With more features than this, the prior on the weight of each narrows in proportion.
pub const FEW_FEATURES: f64 = 8.0;
/// The least eigenvalue of an errors' factor, in case no error reaches a layer.
pub const LEAST_ERRORS: f64 = 1e-12;
/// The size of the first layer's random weights, and of all hidden biases, over what the activation
/// bends over. What is left of large ones at the end is noise.
pub const FIRST_WEIGHTS: f64 = 0.6;
pub const FIRST_BIASES: f64 = 0.4;
/// See `squared_spreads`. With up to 0.8, the spread of a normal feature is its standard deviation.
pub const JUMP_SHARE: f64 = 0.7;
/// No value lies more spreads than this from its mean. A step is sized for the usual rows, and would throw the
/// scores of such a row far off. What lies beyond the second number counts in the whitening as if one row in
/// so many had it. These three are by trial on diamonds, whose sizes have slips of over 40 standard deviations.
pub const FARTHEST_SPREADS: f64 = 8.0;
pub const USUAL_SPREADS: f64 = 6.0;
pub const ROWS_PER_OUTLIER: f64 = 60.0;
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

/// The share of the rows that is held out, within these bounds on their number.
pub const VALIDATION_SHARE: f64 = 0.1;
pub const VALIDATION_ROWS: (f64, f64) = (60.0, 1e5);
/// The gradient evaluations without an improvement after which a fit stops: ten epochs and their F.
pub const EARLY_PATIENCE: f64 = 15.0;
/// An improvement is a fall by this share of the loss, and by the second share of the first loss.
pub const LEAST_IMPROVEMENT: (f64, f64) = (1e-3, 2e-4);
