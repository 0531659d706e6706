// The twin of src/loss/linear.rs.

fn loss(score: f32, goal: f32) -> Derivatives {
    // The square must stay finite. A step that reaches the limit is refused all the same.
    let error = clamp(score - goal, -1e15, 1e15);
    return convex(0.5 * error * error, error, 1.0);
}
