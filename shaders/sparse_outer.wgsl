// Adds the lower triangle of Zᵀ diag(b) Z to the fixed-point sums, for sparse rows Z, each followed
// by a 1. `span` threads share a row.

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let position = group_index(group, groups) * (256u / p.span) + thread / p.span;
    if position >= p.count {
        return;
    }
    let copy = group.x % p.k;
    let row = row_at(position);
    let factor = b[at(p.b, position, 0u)] / ceiling(atomicLoad(&out[0]));
    let start = structure[row];
    let end = structure[row + 1u];
    for (var entry = start + thread % p.span; entry < end; entry += p.span) {
        let column = column_of(entry);
        let term = factor * value(entry) * c[column];
        add(word_of(copy, p.features, column), fixed(term));
        for (var other = start; other <= entry; other++) {
            add(word_of(copy, column, column_of(other)), fixed(term * (value(other) * c[column_of(other)])));
        }
    }
    if thread % p.span == 0u {
        add(word_of(copy, p.features, p.features), fixed(factor));
    }
}
