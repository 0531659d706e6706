// The right-hand factor of an explicit Hessian, m x n: each row of `a`, of `k` columns, times each of
// its coefficients in turn. A binary problem has one, in `b`. With `mode` 1, there is one for each
// pair of classes: the product of their elements of `b`. `c` lists the pairs.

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
    var coefficient = b[at(p.b, row, 0u)];
    if p.mode == 1u {
        let pair = 2u * (column / p.k);
        coefficient = b[at(p.b, row, u32(c[pair]))] * b[at(p.b, row, u32(c[pair + 1u]))];
    }
    out[at(p.out, row, column)] = coefficient * a[at(p.a, row, column % p.k)];
}
