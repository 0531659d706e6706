// Turns each row's n curvatures, in `out`, into random errors of its scores. It is the twin of `probe`
// in src/backend/descent.rs. `k` is the seed, and `span` the position of the first row in its sample.
// `mode` is 1 under a softmax.

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

fn signed_root(row: u32, score: u32) -> f32 {
    var bits = (p.k + p.span + row) * 0x9e3779b9u + score * 0xc2b2ae35u;
    bits = (bits ^ (bits >> 16u)) * 0x85ebca6bu;
    bits = (bits ^ (bits >> 13u)) * 0xc2b2ae35u;
    return select(1.0, -1.0, bits >= 0x80000000u) * sqrt(max(out[row * p.n + score], 0.0));
}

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
    var total = 0.0;
    var roots = 0.0;
    for (var score = 0u; score < p.n; score++) {
        total += out[row * p.n + score];
        roots += signed_root(row, score);
    }
    let mean = select(0.0, roots / max(total, 1e-30), p.mode == 1u);
    for (var score = 0u; score < p.n; score++) {
        out[row * p.n + score] = signed_root(row, score) - out[row * p.n + score] * mean;
    }
}
