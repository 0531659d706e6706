// The twin of src/loss/tweedie.rs. PARAMETER is the power.

fn loss(score: f32, goal: f32) -> Derivatives {
    let rates = vec2<f32>(2.0 - PARAMETER, PARAMETER - 1.0);
    let level = rates.x * logarithm(goal);
    let up = min(rates.x * score, EXPONENT_CAP);
    let down = min(logarithm(goal) - rates.y * score, EXPONENT_CAP);
    let scale = select(0.0, growth(level), goal > 0.0);
    let parts = vec2(growth(up), select(0.0, growth(down), goal > 0.0));
    let value = excess(scale, parts.x, up - level) / rates.x + excess(scale, parts.y, down - level) / rates.y;
    return convex(value, parts.x - parts.y, dot(rates, parts));
}
