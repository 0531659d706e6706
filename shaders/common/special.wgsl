// What the losses are built from: functions that are accurate in their tails, and never make Inf or NaN.

// exp(-|t|), flushed to zero well before it would be subnormal.
fn decay(t: f32) -> f32 {
    return select(exp(-min(abs(t), 60.0)), 0.0, abs(t) >= 60.0);
}

// ln(1 + u) for u in [0, 1], as 2 atanh(u / (2 + u)). WGSL has no log1p, and log(1 + u) loses a
// small u. The last coefficient, 2/13, is raised to stand in for the terms left out.
fn ln_1p(u: f32) -> f32 {
    let s = u / (2.0 + u);
    let q = s * s;
    let tail = 2.0 / 9.0 + q * (2.0 / 11.0 + q * (2.0 / 11.8));
    return s * (2.0 + q * (2.0 / 3.0 + q * (2.0 / 5.0 + q * (2.0 / 7.0 + q * tail))));
}

// σ(t) and σ(-t).
fn sigmoids(t: f32) -> vec2<f32> {
    let small = decay(t);
    let pair = vec2(1.0, small) / (1.0 + small);
    return select(pair, pair.yx, t < 0.0);
}

// The twins of src/loss/exponential.rs.
const EXPONENT_CAP = 50.0;

// exp(t), for t up to the cap.
fn growth(t: f32) -> f32 {
    return select(exp(max(t, -60.0)), 0.0, t <= -60.0);
}

// ln(y), which is finite at 0 too. WGSL lets `log` be off by 5e-7 near 1.
fn logarithm(y: f32) -> f32 {
    let bits = bitcast<u32>(max(y, 1e-37));
    let fraction = bitcast<f32>((bits & 0x7fffffu) | 0x3f800000u) - 1.0;
    return (f32(bits >> 23u) - 127.0) * 0.6931472 + ln_1p(fraction);
}

// scale (exp(t) - 1 - t), given grown = scale exp(t).
fn excess(scale: f32, grown: f32, t: f32) -> f32 {
    let s = clamp(t, -0.5, 0.5);
    let tail = 1.0 / 720.0 + s * (1.0 / 5040.0 + s * (1.0 / 40320.0 + s / 362880.0));
    let series = 0.5 + s * (1.0 / 6.0 + s * (1.0 / 24.0 + s * (1.0 / 120.0 + s * tail)));
    return select(grown - scale * (1.0 + t), scale * s * s * series, s == t && scale > 0.0);
}

// What `fn loss(score: f32, goal: f32)` returns for a loss of one score. `goal` is the row's target,
// since WGSL reserves that word.
struct Derivatives {
    value: f32,
    slope: f32,
    hessian: f32,
    gauss_newton: f32,
}

fn convex(value: f32, slope: f32, curvature: f32) -> Derivatives {
    return Derivatives(value, slope, curvature, curvature);
}

// For a caller's own loss; the twin of `CustomLoss::at`.
fn derivatives(value: f32, slope: f32, curvature: f32) -> Derivatives {
    return Derivatives(value, slope, curvature, max(abs(curvature), 0.025 * slope * slope / max(value, 1e-30)));
}
