//! The penalty on one parameter, its conjugate, and a smooth stand-in for Newton's method.

use super::double::Double;

/// `lambda` · x² + `l1` · |x|, for x from `lower` to `upper`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Penalty {
    pub lambda: f64,
    pub l1: f64,
    pub lower: f64,
    pub upper: f64,
}

impl Penalty {
    pub const NONE: Self =
        Self { lambda: 0.0, l1: 0.0, lower: f64::NEG_INFINITY, upper: f64::INFINITY };

    pub fn value(self, x: f64) -> f64 {
        let is_inside = (self.lower..=self.upper).contains(&x);
        if is_inside { self.lambda * x * x + self.l1 * x.abs() } else { f64::INFINITY }
    }

    /// The greatest value of `slope` · x less the penalty. The slope may be off by its `rounding`.
    pub fn conjugate(self, slope: f64, rounding: f64) -> f64 {
        let excess = slope - slope.clamp(-self.l1, self.l1);
        let is_flat = self.lambda == 0.0 && excess.abs() <= rounding + 1e-15 * self.l1;
        let best = if is_flat { 0.0 } else { excess / (2.0 * self.lambda) };
        let x = best.clamp(self.lower, self.upper);
        if x.is_finite() { slope * x - self.value(x) } else { f64::INFINITY }
    }

    /// A point near x that is strictly within the bounds. A change of `unit` moves no score by over 1.
    pub fn inside(self, x: f64, unit: f64) -> f64 {
        let margin = 1e-3 * (self.upper - self.lower).min(unit + 1e-9 * x.abs());
        x.clamp(self.lower + margin, self.upper - margin)
    }

    /// The room that x has to each of four walls, which is infinite for a wall that is not there.
    /// The first two keep the parts of x = x⁺ − x⁻ positive, and the others are the bounds.
    fn room(self, exact: Double, mu: f64) -> [f64; 4] {
        let x = exact.rounded();
        let beyond =
            |bound: f64| if bound.is_finite() { (exact + -bound).rounded() } else { -bound };
        let [plus, minus] = if self.l1 > 0.0 {
            // These parts minimise l1 (x⁺ + x⁻) − μ ln x⁺ − μ ln x⁻.
            let m = mu / self.l1;
            let lesser = (m + m * m / (m.hypot(x) + x.abs())) / 2.0;
            [lesser + x.max(0.0), lesser - x.min(0.0)]
        } else {
            [f64::INFINITY; 2]
        };
        [plus, minus, beyond(self.lower), -beyond(self.upper)]
    }

    pub fn walls(self) -> usize {
        self.room(0.0.into(), 1.0).iter().filter(|room| room.is_finite()).count()
    }

    /// The slope of the penalty when each wall adds −μ ln(room). It is NaN beyond a bound.
    pub fn smooth_slope(self, x: Double, mu: f64) -> f64 {
        let ([plus, minus, below, above], x) = (self.room(x, mu), x.rounded());
        let slope = 2.0 * self.lambda * x + self.l1 * x / (plus + minus) - mu / below + mu / above;
        if below > 0.0 && above > 0.0 { slope } else { f64::NAN }
    }
}

/// The multipliers of a parameter's walls. Carrying them from step to step, as a primal-dual
/// interior-point method does, keeps the steps long when μ falls.
#[derive(Clone, Copy)]
pub struct Multipliers([f64; 4]);

impl Multipliers {
    pub fn new(penalty: Penalty, x: Double, mu: f64) -> Self {
        Self(penalty.room(x, mu).map(|room| mu / room))
    }

    /// The curvatures of the absolute value, of the lower bound and of the upper bound.
    fn bends(self, room: [f64; 4]) -> [f64; 3] {
        let Self([plus, minus, below, above]) = self;
        [1.0 / (room[0] / plus + room[1] / minus), below / room[2], above / room[3]]
    }

    pub fn curvature(self, penalty: Penalty, x: Double, mu: f64) -> f64 {
        2.0 * penalty.lambda + self.bends(penalty.room(x, mu)).iter().sum::<f64>()
    }

    /// Takes the Newton step that goes with a `step` from x, but stays positive.
    pub fn follow(&mut self, penalty: Penalty, x: Double, mu: f64, step: f64) {
        let room = penalty.room(x, mu);
        let [kink, below, above] = self.bends(room);
        for (wall, rate) in [-kink, kink, -below, above].into_iter().enumerate() {
            self.0[wall] = (mu / room[wall] + rate * step).max(self.0[wall] / 100.0);
        }
    }
}
