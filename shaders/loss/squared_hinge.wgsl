// The twin of src/loss/squared_hinge.rs. PARAMETER is the class that stands against the rest.

fn loss(score: f32, goal: f32) -> Derivatives {
    let against = select(1.0, -1.0, goal == PARAMETER);
    let short = clamp(1.0 + against * score, 0.0, 1e15);
    return convex(short * short, 2.0 * against * short, select(0.0, 2.0, short > 0.0));
}
