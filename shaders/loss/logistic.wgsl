// The twin of src/loss/logistic.rs.

fn loss(score: f32, goal: f32) -> Derivatives {
    let against = 1.0 - 2.0 * goal;
    let error = against * score;
    let pair = sigmoids(error);
    return convex(max(error, 0.0) + ln_1p(decay(error)), against * pair.x, pair.x * pair.y);
}
