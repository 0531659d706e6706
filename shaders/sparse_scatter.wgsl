// Adds Zᵀ U to the fixed-point sums, for sparse rows Z, each followed by a 1, and U in `b`. `mode` is 1 to
// square the features.
//
// A workgroup takes `block` rows. It has FREQUENT sums in its own memory, for its units and the most
// frequent columns of Z, and hands each on once. So the rows of a batch meet only at rare columns.

// The most frequent columns in order, and then the rank of each column, which is past the last if it has none.
@group(0) @binding(5) var<storage, read> frequent: array<u32>;

var<workgroup> slots: array<atomic<u32>, 2u * FREQUENT>;

fn add_to_column(copy: u32, column: u32, unit: u32, term: f32) {
    let rank = frequent[FREQUENT + column];
    let number = fixed(term);
    if rank < FREQUENT / p.width {
        let slot = rank * p.width + unit % p.width;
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

    let seat = seat_of(group_index(group, groups), thread);
    let copy = seat.block % p.k;
    let largest = ceiling(atomicLoad(&out[0]));
    let last = select(0u, min(p.count, (seat.block + 1u) * p.block), seat.row < seat.rows && seat.unit < p.n);
    for (var position = seat.block * p.block + seat.row; position < last; position += seat.rows) {
        let row = row_at(position);
        let factor = b[at(p.b, position, seat.unit)] / largest;
        let end = structure[row + 1u];
        for (var entry = structure[row] + seat.lane; entry < end; entry += p.span) {
            let column = column_of(entry);
            let z = value(entry);
            add_to_column(copy, column, seat.unit, factor * (select(z, z * z, p.mode == 1u) * column_scale(column)));
        }
        if seat.lane == 0u {
            add_to_column(copy, p.features, seat.unit, factor);
        }
    }
    workgroupBarrier();

    let first_unit = seat.unit - thread % p.width;
    for (var slot = thread; slot < FREQUENT; slot += 256u) {
        let number = vec2(atomicLoad(&slots[slot]), atomicLoad(&slots[FREQUENT + slot]));
        if any(number != vec2(0u)) {
            add(word_of(copy, frequent[slot / p.width], first_unit + slot % p.width), number);
        }
    }
}
