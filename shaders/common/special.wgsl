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

// What `fn loss(score: f32, goal: f32)` returns for a loss of one score. `goal` is the row's target,
// since WGSL reserves that word.
struct Derivatives {
    value: f32,
    slope: f32,
    hessian: f32,
    gauss_newton: f32,
}
