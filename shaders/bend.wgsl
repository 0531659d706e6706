// Turns the change in each row's n scores, in `out`, into the change in its slopes. `a` holds the
// rows' curvatures, laid out alike; see `Definition` in src/loss for what they mean.
//
// If `mode` is 1, `out` gets the diagonal of each row's second derivative instead.

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let row = group_index(group, groups) * 256u + thread;
    if row >= p.m {
        return;
    }
    let start = row * p.n;
    if p.n == 1u {
        out[start] = a[start] * select(out[start], 1.0, p.mode == 1u);
        return;
    }
    // Changes are taken from that of the top class, whose own small share then survives rounding.
    var top = start;
    var total = 0.0;
    for (var k = start; k < start + p.n; k++) {
        top = select(top, k, a[k] > a[top]);
        total += a[k];
    }
    if p.mode == 1u {
        for (var k = start; k < start + p.n; k++) {
            out[k] = max(a[k] * (1.0 - a[k] / max(total, 1e-37)), 0.0);
        }
        return;
    }
    let origin = out[top];
    var moment = 0.0;
    for (var k = start; k < start + p.n; k++) {
        out[k] -= origin;
        moment += a[k] * out[k];
    }
    let mean = moment / max(total, 1e-37);
    for (var k = start; k < start + p.n; k++) {
        out[k] = a[k] * (out[k] - mean);
    }
}
