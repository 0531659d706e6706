// The twin of src/loss/gamma.rs.

fn loss(score: f32, goal: f32) -> Derivatives {
    let exponent = min(logarithm(goal) - score, EXPONENT_CAP);
    let ratio = growth(exponent);
    return convex(excess(1.0, ratio, exponent), 1.0 - ratio, ratio);
}
