// What `link.wgsl` needs of a loss, for one that has a single score.

fn row_loss(index: u32, goal: f32, offset: f32, weight: f32) -> f32 {
    let found = loss(a[index] + offset, goal);
    let curvature = select(found.hessian, found.gauss_newton, p.mode == GAUSS_NEWTON);
    out[index] = weight * select(curvature, found.slope, p.mode == SLOPES);
    return found.value;
}
