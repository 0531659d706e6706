//! The penalty on one parameter: λt² + λ₁|t|, for t between two bounds.
//!
//! Apart from λt², it is linear between its *breakpoints*, which are the bounds and, under L1, zero. A
//! parameter is *in use* if it is at none of them, and those in use make up the *face* of a point.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Term {
    pub(super) lambda: f64,
    pub(super) l1: f64,
    pub(super) lower: f64,
    pub(super) upper: f64,
}

impl Term {
    pub(super) const FREE: Self =
        Self { lambda: 0.0, l1: 0.0, lower: f64::NEG_INFINITY, upper: f64::INFINITY };

    /// Whether it pulls the parameter toward zero.
    pub fn has_strength(self) -> bool {
        self.lambda > 0.0 || self.l1 > 0.0
    }

    /// Whether it neither pulls the parameter nor bounds it.
    pub fn is_free(self) -> bool {
        self == Self::FREE
    }

    /// The second derivative of λt².
    pub fn curvature(self) -> f64 {
        2.0 * self.lambda
    }

    /// The size of slope that the parameter needs, to leave zero.
    pub fn threshold(self) -> f64 {
        self.l1
    }

    /// The nearest value within the bounds.
    #[inline]
    pub fn confine(self, t: f64) -> f64 {
        if t < self.lower {
            self.lower
        } else if t > self.upper {
            self.upper
        } else {
            t
        }
    }

    /// The slopes of all but λt², just below `t` and just above it. At a bound, one is infinite.
    #[inline]
    fn slopes(self, t: f64) -> [f64; 2] {
        let (below, above) =
            (if t > 0.0 { self.l1 } else { -self.l1 }, if t < 0.0 { -self.l1 } else { self.l1 });
        [
            if t > self.lower { below } else { f64::NEG_INFINITY },
            if t < self.upper { above } else { f64::INFINITY },
        ]
    }

    #[inline]
    pub fn is_in_use(self, t: f64) -> bool {
        let [below, above] = self.slopes(t);
        below == above
    }

    /// Given the `slope` of the smooth part of F at `t`, the nearest one at which `t` would be optimal.
    #[inline]
    pub fn balance(self, t: f64, slope: f64) -> f64 {
        let [below, above] = self.slopes(t);
        slope.max(-above).min(-below)
    }

    /// By how much that `slope` is too steep for `t` to be optimal. It is negative at a breakpoint that
    /// holds the parameter with room to spare.
    #[inline]
    pub fn excess(self, t: f64, slope: f64) -> f64 {
        let [below, above] = self.slopes(t);
        let (down, up) = (slope + below, -slope - above);
        if down > up { down } else { up }
    }

    /// The first breakpoint from `t` in the direction of a `step`. It may be infinite.
    pub fn next_breakpoint(self, t: f64, step: f64) -> f64 {
        let bound = if step > 0.0 { self.upper } else { self.lower };
        if self.l1 > 0.0 && t != 0.0 && (t < 0.0) == (step > 0.0) {
            self.confine(0.0)
        } else {
            bound
        }
    }

    /// The proximal map: the minimiser of ½ c t² − `pull` t + λ₁|t| within the bounds.
    #[inline]
    pub fn minimiser(self, pull: f64, c: f64) -> f64 {
        let excess = pull - pull.max(-self.l1).min(self.l1);
        self.confine(if excess == 0.0 { 0.0 } else { excess / c })
    }

    /// Its part of a duality gap, R(t) + R\*(v) − vt, for the convex conjugate R\*.
    pub(super) fn gap(self, t: f64, v: f64) -> f64 {
        match self.minimiser(v, self.curvature()) {
            best if best.is_infinite() => f64::INFINITY,
            best => (t - best) * (self.lambda * (t + best) - v) + self.l1 * (t.abs() - best.abs()),
        }
    }
}
