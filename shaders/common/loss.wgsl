// The binary losses, accurate in their tails, and never making Inf or NaN.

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

// A loss and its derivatives with respect to the margin.
struct Loss {
    value: f32,
    slope: f32,
    hessian: f32,
    gauss_newton: f32,
}

fn binary_loss(least_squares: bool, margin: f32, label: u32) -> Loss {
    let sign = f32(label) * 2.0 - 1.0;
    let t = sign * margin;
    let pair = sigmoids(t);
    let right = pair.x;
    let wrong = pair.y;
    let spread = right * wrong;
    if least_squares {
        let descent = 2.0 * wrong * spread;
        let hessian = descent * (2.0 * right - wrong);
        return Loss(wrong * wrong, -sign * descent, hessian, 2.0 * spread * spread);
    }
    return Loss(max(-t, 0.0) + ln_1p(decay(t)), -sign * wrong, spread, spread);
}
