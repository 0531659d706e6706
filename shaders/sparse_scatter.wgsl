// Adds Zᵀ U to the fixed-point sums, for sparse rows Z, each followed by a 1, and U in `b`. `span`
// threads share a row. `mode` is 1 to square the features.
//
// A workgroup takes `block` rows for one column of U. It sums the FREQUENT most frequent columns of Z
// in its own memory, and hands each on once. So the rows of a batch meet only at rare columns.

// The column in each slot, and then the slot of each column, which is past the last if it has none.
@group(0) @binding(5) var<storage, read> frequent: array<u32>;

var<workgroup> slots: array<atomic<u32>, 2u * FREQUENT>;

fn add_to_column(copy: u32, column: u32, unit: u32, term: f32) {
    let slot = frequent[FREQUENT + column];
    let number = fixed(term);
    if slot < FREQUENT {
        let before = atomicAdd(&slots[slot], number.x);
        atomicAdd(&slots[FREQUENT + slot], number.y + u32(before + number.x < before));
    } else {
        add(word_of(copy, column, unit), number);
    }
}

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    for (var word = thread; word < 2u * FREQUENT; word += 256u) {
        atomicStore(&slots[word], 0u);
    }
    workgroupBarrier();

    let block = group_index(group, groups) / p.n;
    let unit = group_index(group, groups) % p.n;
    let copy = block % p.k;
    let lane = thread % p.span;
    let largest = ceiling(atomicLoad(&out[0]));
    let last = min(p.count, (block + 1u) * p.block);
    for (var position = block * p.block + thread / p.span; position < last; position += 256u / p.span) {
        let row = row_at(position);
        let factor = b[at(p.b, position, unit)] / largest;
        let end = structure[row + 1u];
        for (var entry = structure[row] + lane; entry < end; entry += p.span) {
            let column = column_of(entry);
            let z = value(entry);
            add_to_column(copy, column, unit, factor * (select(z, z * z, p.mode == 1u) * column_scale(column)));
        }
        if lane == 0u {
            add_to_column(copy, p.features, unit, factor);
        }
    }
    workgroupBarrier();

    for (var slot = thread; slot < FREQUENT; slot += 256u) {
        let number = vec2(atomicLoad(&slots[slot]), atomicLoad(&slots[FREQUENT + slot]));
        if any(number != vec2(0u)) {
            add(word_of(copy, frequent[slot], unit), number);
        }
    }
}
