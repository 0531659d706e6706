// Adds the lower triangle of Zᵀ diag(b) Z to the fixed-point sums, for some columns of sparse rows Z, and
// a 1 after them. A workgroup takes a row, which has at most LONGEST entries in those columns.

const THREADS = 64u;

// See `places.wgsl`.
@group(0) @binding(5) var<storage, read> places: array<u32>;

var<workgroup> kept: atomic<u32>;
var<workgroup> kept_places: array<u32, LONGEST + 1u>;
var<workgroup> kept_values: array<f32, LONGEST + 1u>;

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let position = group_index(group, groups);
    if position >= p.count {
        return;
    }
    if thread == 0u {
        atomicStore(&kept, 1u);
        kept_places[0] = p.m - 1u;
        kept_values[0] = 1.0;
    }
    workgroupBarrier();
    let row = row_at(position);
    for (var entry = structure[row] + thread; entry < structure[row + 1u]; entry += THREADS) {
        let column = column_of(entry);
        if places[column] != 0u {
            let slot = atomicAdd(&kept, 1u);
            kept_places[slot] = places[column] - 1u;
            kept_values[slot] = value(entry) * c[column];
        }
    }
    workgroupBarrier();

    let count = atomicLoad(&kept);
    let factor = b[at(p.b, position, 0u)] / ceiling(atomicLoad(&out[0]));
    // Each entry meets itself and those that follow it halfway round a circle, which gives each pair once.
    for (var pair = thread; pair < count * (count + 1u) / 2u; pair += THREADS) {
        let slots = vec2(pair % count, (pair % count + pair / count) % count);
        // The order of the slots is by chance, and must not show in the rounding.
        let ordered = select(slots, slots.yx, kept_places[slots.x] < kept_places[slots.y]);
        let term = factor * kept_values[ordered.x] * kept_values[ordered.y];
        add(word_of(position % p.k, kept_places[ordered.x], kept_places[ordered.y]), fixed(term));
    }
}
