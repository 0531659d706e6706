// out = A B with one thread per element and no tiles: the benchmark's baseline for `multiply`.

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
    var sum = 0.0;
    for (var term = 0u; term < p.k; term++) {
        sum += a[at(p.a, element / p.n, term)] * b[at(p.b, term, element % p.n)];
    }
    out[at(p.out, element / p.n, element % p.n)] = sum;
}
