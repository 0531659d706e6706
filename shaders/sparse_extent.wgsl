// The largest |U| of the count x n matrix in `b`. Positive floats order as their bits do.

@group(0) @binding(8) var<storage, read_write> out: array<atomic<u32>>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * 256u + thread;
    if element < p.count * p.n {
        let bits = bitcast<u32>(abs(b[at(p.b, element / p.n, element % p.n)]));
        if bits > atomicLoad(&out[0]) {
            atomicMax(&out[0], bits);
        }
    }
}
