// The right-hand factor of a Gram matrix, m x n: each row of `a`, of `k` columns, times each of its
// coefficients in `b` in turn.

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * 256u + thread;
    if element >= p.m * p.n {
        return;
    }
    let row = element / p.n;
    let column = element % p.n;
    out[at(p.out, row, column)] = b[at(p.b, row, column / p.k)] * a[at(p.a, row, column % p.k)];
}
