// out = A B, for an m x k matrix A and a k x n matrix B, by tiles in workgroup memory and a smaller
// tile in each thread's registers.
//
// The long sum is split: each workgroup takes `span` terms, and each split has an m x n result of its
// own. A thread loads blocks of 4 x 4, as four vectors with no branch between them.
//
// Constants:
// - ACROSS, the threads across a tile. QUADS, 1 or 2: a thread's tile is 4 QUADS on a side.
// - SOURCE, what A is.
// - GRAM, 1 if B is Aᵀ times each coefficient in `b` in turn, padded to whole vectors. Tiles above the
//   diagonal are then skipped.
//
// `mode` is 1 to square A's elements.

// The matrix `a`.
const MATRIX = 0u;
// The batch's dense rows, each followed by a 1, or their transpose.
const ROWS = 1u;
// That transpose, cut down to the `chosen` columns.
const CHOSEN = 2u;

const THREADS = 64u;
const DOWN = THREADS / ACROSS;
const DEPTH = select(16u, 8u, ACROSS == 1u);
// The sides of a workgroup's tile, in vectors of four.
const HEIGHT = DOWN * QUADS;
const WIDTH = ACROSS * QUADS;
const LANES = vec4(0u, 1u, 2u, 3u);

@group(0) @binding(5) var<storage, read> a_vectors: array<vec4<f32>>;
@group(0) @binding(6) var<storage, read> b_vectors: array<vec4<f32>>;
@group(0) @binding(7) var<storage, read> chosen: array<u32>;
@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> a_tile: array<vec4<f32>, DEPTH * HEIGHT>;
var<workgroup> b_tile: array<vec4<f32>, DEPTH * WIDTH>;

// A factor is read along its *lines*, the rows or columns that are contiguous in memory. These tell
// whether they run along the sum.
fn a_along_sum() -> bool {
    return select(p.a.role == 1u, p.a.column_step == 1u && GRAM == 0u, SOURCE == MATRIX);
}

fn b_along_sum() -> bool {
    return GRAM == 0u && p.b.column_step != 1u;
}

// A line of a matrix starts anywhere, so four elements are cut from two aligned vectors.
fn shifted(low: vec4<f32>, high: vec4<f32>, by: u32) -> vec4<f32> {
    let even = select(low, vec4(low.zw, high.xy), by >= 2u);
    return select(even, vec4(even.yzw, select(high.x, high.z, by >= 2u)), by % 2u == 1u);
}

// Four elements of a line of A. Those past its end are arbitrary.
fn a_four(line: u32, along: u32) -> vec4<f32> {
    if SOURCE == MATRIX {
        let index = p.a.offset + line * select(p.a.column_step, p.a.row_step, a_along_sum()) + along;
        let last = arrayLength(&a_vectors) - 1u;
        return shifted(a_vectors[min(index / 4u, last)], a_vectors[min(index / 4u + 1u, last)], index % 4u);
    }
    let vectors = (p.features + 3u) / 4u;
    let start = row_start(row_at(line), vectors);
    if SOURCE == ROWS {
        let four = four_values(start + min(along / 4u, vectors - 1u) * TILE);
        return select(four, vec4(1.0), along + LANES >= vec4(p.features));
    }
    let places = min(along + LANES, vec4(p.m - 1u));
    let columns = vec4(chosen[places.x], chosen[places.y], chosen[places.z], chosen[places.w]);
    let index = 4u * (start + columns / 4u * TILE) + columns % 4u;
    let four = vec4(value(index.x), value(index.y), value(index.z), value(index.w));
    return select(four, vec4(1.0), places == vec4(p.m - 1u));
}

fn b_four(line: u32, along: u32) -> vec4<f32> {
    if GRAM == 1u {
        let padded = (p.m + 3u) / 4u * 4u;
        let index = at(p.b, line, min(along, p.n - 1u) / padded);
        return a_four(line, along % padded) * b_vectors[index / 4u][index % 4u];
    }
    let index = p.b.offset + line * select(p.b.row_step, p.b.column_step, b_along_sum()) + along;
    let last = arrayLength(&b_vectors) - 1u;
    return shifted(b_vectors[min(index / 4u, last)], b_vectors[min(index / 4u + 1u, last)], index % 4u);
}

// A block of a factor. Each pair is a line and a place along it.
struct Block {
    corner: vec2<u32>,
    ends: vec2<u32>,
    along_sum: bool,
    // Its place in the tile, in blocks: along the sum, and across it.
    slot: vec2<u32>,
}

// Neighbouring threads take blocks that are neighbours in memory. `start` and `ends` bound the tile,
// along the sum and across it.
fn block_at(index: u32, side: u32, along_sum: bool, start: vec2<u32>, ends: vec2<u32>) -> Block {
    let deep = DEPTH / 4u;
    let slot = select(vec2(index / side, index % side), vec2(index % deep, index / deep), along_sum);
    let corner = start + 4u * slot;
    return Block(select(corner, corner.yx, along_sum), select(ends, ends.yx, along_sum), along_sum, slot);
}

fn lines_of(block: Block) -> vec4<u32> {
    return min(block.corner.x + LANES, vec4(block.ends.x - 1u));
}

fn masked(block: Block, line: u32, four: vec4<f32>) -> vec4<f32> {
    let end = select(0u, block.ends.y, block.corner.x + line < block.ends.x);
    return select(vec4(0.0), four, block.corner.y + LANES < vec4(end));
}

// The lines of a block as a vector for each term, with zeros outside the factor.
fn by_term(block: Block, lines: mat4x4<f32>) -> mat4x4<f32> {
    let inside = mat4x4(
        masked(block, 0u, lines[0]),
        masked(block, 1u, lines[1]),
        masked(block, 2u, lines[2]),
        masked(block, 3u, lines[3]),
    );
    if block.along_sum {
        return transpose(inside);
    }
    return inside;
}

fn load_tiles(thread: u32, top: u32, left: u32, first: u32, end: u32) {
    for (var index = thread; index < DEPTH / 4u * HEIGHT; index += THREADS) {
        let block = block_at(index, HEIGHT, a_along_sum(), vec2(first, top), vec2(end, p.m));
        let i = lines_of(block);
        let j = block.corner.y;
        var terms = by_term(block, mat4x4(a_four(i.x, j), a_four(i.y, j), a_four(i.z, j), a_four(i.w, j)));
        if p.mode == 1u {
            terms = mat4x4(terms[0] * terms[0], terms[1] * terms[1], terms[2] * terms[2], terms[3] * terms[3]);
        }
        let slot = 4u * block.slot.x * HEIGHT + block.slot.y;
        a_tile[slot] = terms[0];
        a_tile[slot + HEIGHT] = terms[1];
        a_tile[slot + 2u * HEIGHT] = terms[2];
        a_tile[slot + 3u * HEIGHT] = terms[3];
    }
    if thread < DEPTH / 4u * WIDTH {
        let block = block_at(thread, WIDTH, b_along_sum(), vec2(first, left), vec2(end, p.n));
        let i = lines_of(block);
        let j = block.corner.y;
        let terms = by_term(block, mat4x4(b_four(i.x, j), b_four(i.y, j), b_four(i.z, j), b_four(i.w, j)));
        let slot = 4u * block.slot.x * WIDTH + block.slot.y;
        b_tile[slot] = terms[0];
        b_tile[slot + WIDTH] = terms[1];
        b_tile[slot + 2u * WIDTH] = terms[2];
        b_tile[slot + 3u * WIDTH] = terms[3];
    }
}

fn outer(rows: vec4<f32>, columns: vec4<f32>) -> mat4x4<f32> {
    return mat4x4(rows * columns.x, rows * columns.y, rows * columns.z, rows * columns.w);
}

fn store_column(row: u32, column: u32, split: u32, sums: vec4<f32>) {
    for (var i = 0u; i < 4u; i++) {
        if row + i < p.m && column < p.n {
            let index = at(p.out, row + i, column) + split * p.m * p.n;
            var sum = sums[i];
            if p.out.role == 1u {
                sum += out[index];
            }
            out[index] = sum;
        }
    }
}

fn store(row: u32, column: u32, split: u32, sums: mat4x4<f32>) {
    store_column(row, column, split, sums[0]);
    store_column(row, column + 1u, split, sums[1]);
    store_column(row, column + 2u, split, sums[2]);
    store_column(row, column + 3u, split, sums[3]);
}

fn is_above_diagonal(top: u32, left: u32) -> bool {
    let padded = (p.m + 3u) / 4u * 4u;
    let one_coefficient = left / padded == (min(left + 4u * WIDTH, p.n) - 1u) / padded;
    return GRAM == 1u && one_coefficient && left % padded >= top + 4u * HEIGHT;
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    // Workgroups that read the same part of A follow each other, and so find it in the cache.
    let tiles = (vec2(p.m, p.n) - 1u) / (4u * vec2(HEIGHT, WIDTH)) + 1u;
    let index = group_index(group, groups);
    let left = index % tiles.y * 4u * WIDTH;
    let top = index / tiles.y % tiles.x * 4u * HEIGHT;
    let split = index / tiles.y / tiles.x;
    if split * p.span >= p.k {
        return;
    }
    let end = select(min(p.k, (split + 1u) * p.span), 0u, is_above_diagonal(top, left));
    let down = thread / ACROSS;
    let across = thread % ACROSS;

    var upper_left = mat4x4<f32>();
    var upper_right = mat4x4<f32>();
    var lower_left = mat4x4<f32>();
    var lower_right = mat4x4<f32>();
    for (var first = split * p.span; first < end; first += DEPTH) {
        load_tiles(thread, top, left, first, end);
        workgroupBarrier();
        for (var depth = 0u; depth < DEPTH; depth++) {
            let rows = a_tile[depth * HEIGHT + down];
            let columns = b_tile[depth * WIDTH + across];
            upper_left += outer(rows, columns);
            if QUADS == 2u {
                let lower = a_tile[depth * HEIGHT + DOWN + down];
                let right = b_tile[depth * WIDTH + ACROSS + across];
                upper_right += outer(rows, right);
                lower_left += outer(lower, columns);
                lower_right += outer(lower, right);
            }
        }
        workgroupBarrier();
    }

    let row = top + 4u * down;
    let column = left + 4u * across;
    store(row, column, split, upper_left);
    if QUADS == 2u {
        store(row, column + 4u * ACROSS, split, upper_right);
        store(row + 4u * DOWN, column, split, lower_left);
        store(row + 4u * DOWN, column + 4u * ACROSS, split, lower_right);
    }
}
