// The twin of src/loss/nls.rs.

fn loss(score: f32, goal: f32) -> Derivatives {
    let against = 1.0 - 2.0 * goal;
    let pair = sigmoids(against * score);
    let wrong = pair.x;
    let spread = wrong * pair.y;
    let steepness = 2.0 * wrong * spread;
    let hessian = steepness * (2.0 * pair.y - wrong);
    return Derivatives(wrong * wrong, against * steepness, hessian, 2.0 * spread * spread);
}
