// Huber's loss for a GPU. PARAMETER is its width.
fn loss(score: f32, goal: f32) -> Derivatives {
    let error = score - goal;
    let slope = clamp(error, -PARAMETER, PARAMETER);
    return derivatives(slope * (error - slope / 2.0), slope, f32(abs(error) < PARAMETER));
}
