// What every kernel is given. A kernel declares its own `out`, as binding 8, and may declare another
// type for `a`, `b` or `c`, which it then uses in their place.

// A matrix within a buffer.
struct View {
    offset: u32,
    row_step: u32,
    column_step: u32,
    // For `a`: 1 if it is the batch's rows, not their transpose. For `out`: 1 to add to it.
    role: u32,
}

struct Params {
    // The batch: `count` rows from `first`, which is a position in `list` if `listed`, and else a
    // row of the chunk.
    first: u32,
    count: u32,
    listed: u32,
    // The chunk: its first row in the data set, and its size.
    chunk_start: u32,
    chunk_rows: u32,
    features: u32,
    // Bit 0 is set if the rows have weights, and bit 1 if they have offsets. The higher bits count their
    // targets beyond the first.
    extras: u32,
    // The rest means what each kernel says.
    mode: u32,
    m: u32,
    n: u32,
    k: u32,
    span: u32,
    block: u32,
    alpha: f32,
    beta: f32,
    gamma: f32,
    a: View,
    b: View,
    out: View,
    width: u32,
}

@group(0) @binding(0) var<uniform> p: Params;
@group(0) @binding(1) var<storage, read> list: array<u32>;
// Of a sparse chunk: the offset of each row and of the end, then the column of each entry.
@group(0) @binding(3) var<storage, read> structure: array<u32>;
// The target of each row, then any weights, then any offsets, then any later targets.
@group(0) @binding(4) var<storage, read> targets: array<f32>;
@group(0) @binding(5) var<storage, read> a: array<f32>;
@group(0) @binding(6) var<storage, read> b: array<f32>;
@group(0) @binding(7) var<storage, read> c: array<f32>;

// Dense rows are padded to vectors of four, and interleaved in tiles of this many rows, so that
// neighbouring threads read neighbouring vectors.
const TILE = 8u;

fn at(view: View, row: u32, column: u32) -> u32 {
    return view.offset + row * view.row_step + column * view.column_step;
}

// The row of the chunk at a position in the batch.
fn row_at(position: u32) -> u32 {
    if p.listed != 0u {
        return list[p.first + position] - p.chunk_start;
    }
    return p.first + position;
}

fn weight_of(row: u32) -> f32 {
    if (p.extras & 1u) != 0u {
        return targets[p.chunk_rows + row];
    }
    return 1.0;
}

fn offset_of(row: u32) -> f32 {
    if (p.extras & 2u) != 0u {
        return targets[(1u + (p.extras & 1u)) * p.chunk_rows + row];
    }
    return 0.0;
}

// Where the first of a dense row's `vectors` is; the others follow at intervals of TILE.
fn row_start(row: u32, vectors: u32) -> u32 {
    return row / TILE * TILE * vectors + row % TILE;
}

fn column_of(entry: u32) -> u32 {
    return structure[p.chunk_rows + 1u + entry];
}

// One dimension of a dispatch holds too few workgroups, so a long line of them is folded into two.
fn group_index(group: vec3<u32>, groups: vec3<u32>) -> u32 {
    return group.y * groups.x + group.x;
}
