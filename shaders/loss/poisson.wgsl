// The twin of src/loss/poisson.rs.

fn loss(score: f32, goal: f32) -> Derivatives {
    let exponent = min(score, EXPONENT_CAP);
    let mean = growth(exponent);
    return convex(excess(goal, mean, exponent - logarithm(goal)), mean - goal, mean);
}
