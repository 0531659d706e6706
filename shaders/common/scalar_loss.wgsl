// What `link.wgsl` needs of a loss of a single score. A row of several scores has that loss for each.

fn row_loss(start: u32, row: u32, weight: f32) -> f32 {
    var total = 0.0;
    for (var k = 0u; k < p.n; k++) {
        // The twin of `Dataset::target_of_score`.
        var goal = targets[row];
        if p.n > 1u && p.extras < 4u {
            goal = f32(goal == f32(k));
        } else if k > 0u {
            goal = targets[((p.extras & 1u) + ((p.extras >> 1u) & 1u) + k) * p.chunk_rows + row];
        }
        let found = loss(a[start + k] + offset_of(row), goal);
        let curvature = select(found.hessian, found.gauss_newton, p.mode == GAUSS_NEWTON);
        out[start + k] = weight * select(curvature, found.slope, p.mode == SLOPES);
        total += found.value;
    }
    return total;
}
