//! The loss of one row, its derivatives and its conjugate.
//!
//! A hinge or a regression is written as a function of t, the score less the one that just fits the row.
//! That difference is taken in extended precision, so a close fit loses no digits here.

use super::double::Double;

#[derive(Clone, Copy, Debug)]
pub enum Loss {
    /// t² / 2 within the width, and linear beyond it. An infinite width gives least squares.
    Huber { width: f64 },
    /// The square of sign · t, where that is negative.
    Hinge { sign: f64 },
    /// ln(1 + exp(−sign · t))
    Logistic { sign: f64 },
    /// Half the deviance of a target y above 0. The `rate` is 2 less Tweedie's power, so 1 for Poisson
    /// and 0 for gamma, and the `size` is y to that power.
    Deviance { rate: f64, size: f64 },
    /// Half the deviance of a target of 0, which is exp(rate · t) / rate.
    Zero { rate: f64 },
    /// The cross-entropy of three or more scores.
    Softmax { label: usize },
}

/// (exp(rate · t) − 1 − rate · t) / rate, without cancellation.
fn excess(rate: f64, t: f64) -> f64 {
    let u = rate * t;
    if u.abs() > 0.1 {
        return (u.exp_m1() - u) / rate;
    }
    u * t / 2.0 * (3..13).rev().fold(1.0, |rest, k| 1.0 + rest * u / f64::from(k))
}

/// p ln p for the probability p = `base` + `change`, where the base is 0 or 1.
fn entropy(base: f64, change: Double) -> f64 {
    match (change + base).rounded() {
        0.0 => 0.0,
        p if p < 0.0 => f64::INFINITY,
        p if base == 1.0 && p > 0.5 => p * change.rounded().ln_1p(),
        p => p * p.ln(),
    }
}

fn top(scores: &[f64]) -> usize {
    (0..scores.len()).max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap()
}

impl Loss {
    /// The value and two derivatives of a loss of one score.
    fn scalar(self, t: f64) -> [f64; 3] {
        match self {
            Self::Huber { width } => {
                let slope = t.clamp(-width, width);
                [slope * (t - slope / 2.0), slope, f64::from(t.abs() < width)]
            }
            Self::Hinge { sign } => {
                let short = (-sign * t).max(0.0);
                [short * short, -2.0 * sign * short, 2.0 * f64::from(sign * t <= 0.0)]
            }
            Self::Logistic { sign } => {
                let odds = (-t.abs()).exp();
                let wrong = if sign * t > 0.0 { odds } else { 1.0 } / (1.0 + odds);
                [(-sign * t).max(0.0) + odds.ln_1p(), -sign * wrong, odds / (1.0 + odds).powi(2)]
            }
            Self::Deviance { rate: a, size } => {
                let b = 1.0 - a;
                let (rising, falling) = (a * t, -b * t);
                [
                    size * (excess(a, t) + excess(b, -t)),
                    size * (rising.exp_m1() - falling.exp_m1()),
                    size * (a * rising.exp() + b * falling.exp()),
                ]
            }
            Self::Zero { rate } => [1.0 / rate, 1.0, rate].map(|factor| factor * (rate * t).exp()),
            Self::Softmax { .. } => unreachable!("softmax has several scores"),
        }
    }

    /// Returns the loss, and writes its slopes and a square matrix S whose SᵀS is its Hessian.
    ///
    /// A loss or a probability that is on its way to 0, and already `negligible`, gets the derivatives
    /// of its limit.
    pub fn at(self, t: &[f64], negligible: f64, slopes: &mut [Double], root: &mut [f64]) -> f64 {
        let Self::Softmax { label } = self else {
            let [value, slope, bend] = self.scalar(t[0]);
            let can_vanish = !matches!(self, Self::Huber { .. } | Self::Deviance { .. });
            let kept = f64::from(!(can_vanish && value < negligible));
            (slopes[0], root[0]) = ((kept * slope).into(), kept * bend.sqrt());
            return value;
        };
        let top = top(t);
        let mut p = Vec::from_iter(t.iter().map(|score| (score - t[top]).exp()));
        // Adding up the other classes keeps a small 1 − p from being lost.
        let rest = |p: &[f64], k: usize| p[..k].iter().chain(&p[k + 1..]).sum::<f64>();
        let others = rest(&p, top);
        for (k, p) in p.iter_mut().enumerate() {
            *p *= f64::from(k == label || *p >= negligible) / (1.0 + others);
        }
        for (k, row) in root.chunks_mut(t.len()).enumerate() {
            slopes[k] = Double::from(p[k]) + -f64::from(k == label);
            for (l, element) in row.iter_mut().enumerate() {
                *element = p[k].sqrt() * if k == l { rest(&p, k) } else { -p[l] };
            }
        }
        self.balance(t, slopes);
        t[top] - t[label] + others.ln_1p()
    }

    /// Whether the loss is straight beyond a kink, so that its curvature there gives no warning of it.
    pub fn has_kink(self) -> bool {
        matches!(self, Self::Huber { .. } | Self::Hinge { .. })
    }

    /// Makes the slopes of a softmax add up to 0, at the cost of the likeliest class.
    pub fn balance(self, t: &[f64], slopes: &mut [Double]) {
        if let Self::Softmax { .. } = self {
            slopes[top(t)] = Double::default();
            slopes[top(t)] = -slopes.iter().copied().sum::<Double>();
        }
    }

    /// The greatest value of `slopes` · t less the loss at t. It is infinite for slopes that the loss
    /// never has.
    pub fn conjugate(self, slopes: &[Double]) -> f64 {
        let slope = slopes[0].rounded();
        let only_if = |possible: bool, value: f64| if possible { value } else { f64::INFINITY };
        match self {
            Self::Huber { width } => only_if(slope.abs() <= width, slope * slope / 2.0),
            Self::Hinge { sign } => only_if(sign * slope <= 0.0, slope * slope / 4.0),
            Self::Logistic { sign } => {
                entropy(0.0, (-sign * slope).into()) + entropy(1.0, (sign * slope).into())
            }
            Self::Deviance { rate, size } => self
                .where_slope_is(slope, rate, size)
                .map_or(f64::INFINITY, |t| slope * t - self.scalar(t)[0]),
            Self::Zero { rate } => (entropy(0.0, slopes[0]) - slope) / rate,
            Self::Softmax { label } => {
                let term = |k: usize| entropy(f64::from(k == label), slopes[k]);
                let sum = slopes.iter().copied().sum::<Double>().rounded();
                only_if(sum.abs() < 1e-30, (0..slopes.len()).map(term).sum())
            }
        }
    }

    /// The t at which a deviance has this slope.
    fn where_slope_is(self, slope: f64, rate: f64, size: f64) -> Option<f64> {
        /// The exponential of this is below the rounding error of 1.
        const FAR: f64 = -40.0;
        let ratio = slope / size;
        if rate == 1.0 {
            return (ratio >= -1.0).then(|| ratio.ln_1p().max(FAR));
        }
        if rate == 0.0 {
            return (ratio <= 1.0).then(|| -(-ratio).ln_1p().max(FAR));
        }
        // Newton's method, between 0 and the t at which one exponential alone has the slope.
        let end = if ratio > 0.0 { ratio.ln_1p() / rate } else { (-ratio).ln_1p() / (rate - 1.0) };
        let mut t = end;
        (0..200).find_map(|_| {
            let [_, found, bend] = self.scalar(t);
            let step = (slope - found) / bend;
            t = (t + step).clamp(end.min(0.0), end.max(0.0));
            (step.abs() <= 1e-10 * t.abs()).then_some(t)
        })
    }
}
