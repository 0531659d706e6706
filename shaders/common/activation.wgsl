// A hidden layer's activation σ and its derivatives, as functions of t or of h = σ(t). It is the twin of
// src/predictor/activation.rs, whose variant is in `p.block`.

const SIGMOID = 0u;
const TANH = 1u;
const IDENTITY = 3u;

// WGSL's own tanh gives NaN for large arguments on some drivers. A relu is capped, so that the layers
// above it stay finite.
fn activation(t: f32) -> f32 {
    if p.block == SIGMOID {
        return sigmoids(t).x;
    }
    if p.block == TANH {
        let pair = sigmoids(2.0 * t);
        return pair.x - pair.y;
    }
    return clamp(t, select(0.0, -1e18, p.block == IDENTITY), 1e18);
}

// σ'
fn slope(h: f32) -> f32 {
    if p.block == SIGMOID {
        return h * (1.0 - h);
    }
    return select(f32(h > 0.0 || p.block == IDENTITY), (1.0 - h) * (1.0 + h), p.block == TANH);
}

// σ'' / σ'
fn bend(h: f32) -> f32 {
    if p.block == SIGMOID {
        return 1.0 - 2.0 * h;
    }
    return select(0.0, -2.0 * h, p.block == TANH);
}
