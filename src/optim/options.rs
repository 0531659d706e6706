//! The choice of method, and when it stops.

use crate::CurvatureKind;
use crate::Result;
use crate::core::ensure;

/// An optimization method.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// ASTR with policies tuned for time to the optimum.
    #[default]
    Astr,
    /// ASTR with the settings of the paper.
    AstrPaper,
    /// Full-batch trust-region Newton-CG.
    TrustRegion,
    /// Mini-batch stochastic gradient descent with a constant step size.
    Sgd,
    /// Stochastic variance-reduced gradient (Johnson and Zhang, 2013).
    Svrg,
    /// Adam (Kingma and Ba, 2015). Its step size warms up, and then falls along a cosine to zero at
    /// the limit on epochs or passes.
    Adam,
}

/// How to run a method. Start from `Options::default()` and set fields.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// The method; [`Method::Astr`] by default.
    pub method: Method,
    /// The relative gap (F − F\*)/F\* at which to stop; 1e-6 by default. On a nonconvex problem it
    /// is the gap to a nearby stationary point.
    pub tolerance: f64,
    /// Stop after this many passes over the terms; 1,000 by default.
    pub max_passes: f64,
    /// Stop once the steps have gone through the terms this many times. The default method plans a
    /// network's steps to end there, and does not count its looks at F. Elsewhere this is a limit on
    /// passes. Either way the status is then [`Status::MaxPasses`](crate::Status::MaxPasses).
    pub epochs: Option<f64>,
    /// Stop after this many seconds; infinite by default.
    pub max_seconds: f64,
    /// Seeds all samples, and a network's start. A run repeats exactly on one device.
    pub seed: u64,
    /// The matrix in the model of a trust-region method.
    pub curvature: CurvatureChoice,
    /// The step size of SGD, SVRG and Adam; 0.1 by default, which is far more than Adam likes.
    pub step_size: f64,
    /// Terms per step of SGD, SVRG and Adam. By default n/1000 rounded up, 1, and 256.
    pub batch_size: Option<usize>,
    /// Steps of SVRG between full gradients. By default, one pass's worth.
    pub inner_steps: Option<usize>,
}

/// What a run is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aim {
    /// To come within the tolerance of the minimum.
    Fit,
    /// The same from a start that is believed to be there, so a certificate comes before any step.
    Confirm,
    /// To go on from a fit until rounding stops it.
    Polish,
    /// To give another run its start. The method's own forecast ends it, and nothing is proved.
    Start { is_warm: bool },
}

/// The matrix in the model of a trust-region method.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CurvatureChoice {
    /// The Hessian, but Gauss-Newton where [`Method::Astr`] trains a network.
    #[default]
    Auto,
    /// The sampled Hessian.
    Hessian,
    /// The sampled Gauss-Newton matrix.
    GaussNewton,
    /// No matrix: the first-order form of the method.
    None,
}

impl CurvatureChoice {
    pub(crate) fn or(self, auto: CurvatureKind) -> Option<CurvatureKind> {
        match self {
            Self::Auto => Some(auto),
            Self::Hessian => Some(CurvatureKind::Hessian),
            Self::GaussNewton => Some(CurvatureKind::GaussNewton),
            Self::None => None,
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            method: Method::default(),
            tolerance: 1e-6,
            max_passes: 1000.0,
            epochs: None,
            max_seconds: f64::INFINITY,
            seed: 0,
            curvature: CurvatureChoice::default(),
            step_size: 0.1,
            batch_size: None,
            inner_steps: None,
        }
    }
}

impl Options {
    /// Whether a network would get the policy that is made for networks.
    pub(crate) fn has_network_policy(&self) -> bool {
        self.method == Method::Astr && self.curvature != CurvatureChoice::None
    }

    /// The same with any epochs as a limit on passes.
    pub(crate) fn with_epochs_as_passes(&self) -> Self {
        Self {
            max_passes: self.max_passes.min(self.epochs.unwrap_or(f64::INFINITY)),
            ..self.clone()
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        for (name, value) in [("tolerance", self.tolerance), ("step size", self.step_size)] {
            ensure!(value > 0.0 && value.is_finite(), "the {name} must be above 0, not {value}");
        }
        for (name, value) in [("passes", self.max_passes), ("seconds", self.max_seconds)] {
            ensure!(value >= 0.0, "the limit on {name} must be at least 0, not {value}");
        }
        let epochs = self.epochs.unwrap_or(1.0);
        ensure!(
            epochs > 0.0 && epochs <= 1e9,
            "the epochs must be above 0 and finite, not {epochs}"
        );
        ensure!(self.batch_size != Some(0), "the batch size must be at least 1");
        ensure!(self.inner_steps != Some(0), "the number of inner steps must be at least 1");
        Ok(())
    }
}
