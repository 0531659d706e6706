// Copies the batch's sparse rows, each followed by a 1, to a plain matrix that has been cleared.
// `span` threads share a row.
//
// If `mode` is 1, it takes only some columns; see `places.wgsl`.

@group(0) @binding(5) var<storage, read> places: array<u32>;
@group(0) @binding(8) var<storage, read_write> out: array<f32>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let position = (group_index(group, groups) * 256u + thread) / p.span;
    if position >= p.count {
        return;
    }
    let row = row_at(position);
    let lane = thread % p.span;
    for (var entry = structure[row] + lane; entry < structure[row + 1u]; entry += p.span) {
        let column = column_of(entry);
        if p.mode == 0u {
            out[at(p.out, position, column)] = value(entry);
        } else if places[column] != 0u {
            out[at(p.out, position, places[column] - 1u)] = value(entry);
        }
    }
    if lane == 0u {
        out[at(p.out, position, p.n - 1u)] = 1.0;
    }
}
