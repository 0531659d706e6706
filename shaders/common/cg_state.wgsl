// The state of CG on vectors of n elements, in units of `span`: the residual r, z = M⁻¹r, the product q and
// the step d, one after another. Partial sums follow them.

fn residual(i: u32) -> u32 {
    return i;
}

fn solved(i: u32) -> u32 {
    return p.n + i;
}

fn product(i: u32) -> u32 {
    return 2u * p.n + i;
}

fn moved(i: u32) -> u32 {
    return 3u * p.n + i;
}

fn partial(i: u32) -> u32 {
    return 4u * p.n + i;
}

// The bias of the unit that has element i.
fn bias_of(i: u32) -> u32 {
    return i - i % p.span + p.span - 1u;
}

// Zero, where the quotient would be no use or out of range.
fn ratio(above: f32, below: f32) -> f32 {
    return select(0.0, above / max(below, 1e-30), below > 1e-30 && abs(above) * 1e-30 < below);
}
