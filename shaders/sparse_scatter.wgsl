// Adds Zᵀ U to the fixed-point sums, for sparse rows Z, each followed by a 1, and U in `b`. `span`
// threads share a row. `mode` is 1 to square the features.

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * (256u / p.span) + thread / p.span;
    let position = element / p.n;
    if position >= p.count {
        return;
    }
    let unit = element % p.n;
    let lane = thread % p.span;
    let copy = group.x % p.k;
    let row = row_at(position);
    let factor = b[at(p.b, position, unit)] / ceiling(atomicLoad(&out[0]));
    let end = structure[row + 1u];
    for (var entry = structure[row] + lane; entry < end; entry += p.span) {
        let column = column_of(entry);
        let z = value(entry);
        add(word_of(copy, column, unit), factor * (select(z, z * z, p.mode == 1u) * column_scale(column)));
    }
    if lane == 0u {
        add(word_of(copy, p.features, unit), factor);
    }
}
