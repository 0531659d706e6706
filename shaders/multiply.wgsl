// out = A B, for an m x k matrix A and a k x n matrix B, by tiles in workgroup memory and a smaller
// tile in each thread's registers.
//
// The long sum is split: each workgroup takes `span` terms, and each split has an m x n result of its
// own. A thread fetches blocks of 4 x 4 for the next tile, and does not look at them until it has multiplied
// this one, so that the wait for memory is hidden.
//
// wgpu adds no checks to this kernel, so every index must be clamped or tested here.
//
// Constants:
// - ACROSS, the threads across a tile. QUADS, 1 or 2: a thread's tile is 4 QUADS on a side.
// - SOURCE, what A is.
// - GRAM, 1 if B is Aᵀ times each coefficient in `b` in turn, padded to whole vectors. Tiles above the
//   diagonal are then skipped.
// - THEN, what is done to a whole sum.
//
// `mode` is 1 to square A's elements.

// The matrix `a`.
const MATRIX = 0u;
// The batch's dense rows, each followed by a 1, or their transpose.
const ROWS = 1u;
// That transpose, cut down to the `chosen` columns.
const CHOSEN = 2u;

// These also write the column after the last, as `activate.wgsl` does. The activations are in `c`.
const ACTIVATE = 1u;
const TIMES_SLOPE = 2u;

const THREADS = 64u;
const DOWN = THREADS / ACROSS;
const DEPTH = select(16u, 8u, ACROSS == 1u);
// The sides of a workgroup's tile, in vectors of four.
const HEIGHT = DOWN * QUADS;
const WIDTH = ACROSS * QUADS;
const A_BLOCKS = DEPTH / 4u * HEIGHT;
const B_BLOCKS = DEPTH / 4u * WIDTH;
const LANES = vec4(0u, 1u, 2u, 3u);

@group(0) @binding(3) var<storage, read> chosen: array<u32>;
@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> a_tile: array<vec4<f32>, DEPTH * HEIGHT>;
var<workgroup> b_tile: array<vec4<f32>, DEPTH * WIDTH>;

var<private> upper_left: mat4x4<f32>;
var<private> upper_right: mat4x4<f32>;
var<private> lower_left: mat4x4<f32>;
var<private> lower_right: mat4x4<f32>;

// A factor is read along its *lines*, the rows or columns that are contiguous in memory. These tell
// whether they run along the sum.
fn a_along_sum() -> bool {
    return select(p.a.role == 1u, p.a.column_step == 1u && GRAM == 0u, SOURCE == MATRIX);
}

fn b_along_sum() -> bool {
    return GRAM == 0u && p.b.column_step != 1u;
}

fn padded_order() -> u32 {
    return (p.m + 3u) / 4u * 4u;
}

// Four elements of a line of A. Those past its end are arbitrary, and so is a row's 1. Every buffer has three
// floats to spare, so the clamp moves no element of the matrix.
fn a_four(line: u32, along: u32) -> vec4<f32> {
    if SOURCE == MATRIX {
        let step = select(p.a.column_step, p.a.row_step, a_along_sum());
        let i = min(p.a.offset + line * step + along, arrayLength(&a) - 4u);
        return vec4(a[i], a[i + 1u], a[i + 2u], a[i + 3u]);
    }
    let vectors = (p.features + 3u) / 4u;
    let start = row_start(row_at(line), vectors);
    if SOURCE == ROWS {
        return four_values(start + min(along / 4u, max(vectors, 1u) - 1u) * TILE);
    }
    let places = p.a.offset + min(along + LANES, vec4(p.m - 1u));
    let listed = vec4(chosen[places.x], chosen[places.y], chosen[places.z], chosen[places.w]);
    let columns = min(listed, vec4(max(p.features, 1u) - 1u));
    let index = 4u * (start + columns / 4u * TILE) + columns % 4u;
    return vec4(value(index.x), value(index.y), value(index.z), value(index.w));
}

fn b_four(line: u32, along: u32) -> vec4<f32> {
    if GRAM == 1u {
        return a_four(line, along % padded_order());
    }
    let step = select(p.b.row_step, p.b.column_step, b_along_sum());
    let i = min(p.b.offset + line * step + along, arrayLength(&b) - 4u);
    return vec4(b[i], b[i + 1u], b[i + 2u], b[i + 3u]);
}

// Puts the 1 at the end of four rows.
fn with_ones(lines: mat4x4<f32>, along: u32) -> mat4x4<f32> {
    if SOURCE == MATRIX {
        return lines;
    }
    let ones = vec4(1.0);
    let is_one = along + LANES >= vec4(select(p.m - 1u, p.features, SOURCE == ROWS));
    return mat4x4(
        select(lines[0], ones, is_one),
        select(lines[1], ones, is_one),
        select(lines[2], ones, is_one),
        select(lines[3], ones, is_one),
    );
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

// A workgroup's part of the product, at some place in its sum.
struct Place {
    top: u32,
    left: u32,
    first: u32,
    end: u32,
}

fn a_block(index: u32, place: Place) -> Block {
    return block_at(index, HEIGHT, a_along_sum(), vec2(place.first, place.top), vec2(place.end, p.m));
}

fn b_block(index: u32, place: Place) -> Block {
    return block_at(index, WIDTH, b_along_sum(), vec2(place.first, place.left), vec2(place.end, p.n));
}

// A thread's blocks as they lie in memory: one or two of A, one of B, and the coefficients of a Gram matrix.
struct Fetched {
    a: mat4x4<f32>,
    more: mat4x4<f32>,
    b: mat4x4<f32>,
    factors: vec4<f32>,
}

fn fetch_a(block: Block) -> mat4x4<f32> {
    let i = lines_of(block);
    let j = block.corner.y;
    return mat4x4(a_four(i.x, j), a_four(i.y, j), a_four(i.z, j), a_four(i.w, j));
}

fn fetch(thread: u32, place: Place) -> Fetched {
    var fetched = Fetched();
    if A_BLOCKS >= THREADS || thread < A_BLOCKS {
        fetched.a = fetch_a(a_block(thread, place));
    }
    if A_BLOCKS > THREADS {
        fetched.more = fetch_a(a_block(thread + THREADS, place));
    }
    if B_BLOCKS == THREADS || thread < B_BLOCKS {
        let block = b_block(thread, place);
        let i = lines_of(block);
        let j = block.corner.y;
        fetched.b = mat4x4(b_four(i.x, j), b_four(i.y, j), b_four(i.z, j), b_four(i.w, j));
        if GRAM == 1u {
            let index = at(p.b, 0u, min(j, p.n - 1u) / padded_order()) + i * p.b.row_step;
            fetched.factors = vec4(b[index.x], b[index.y], b[index.z], b[index.w]);
        }
    }
    return fetched;
}

fn share_a(block: Block, lines: mat4x4<f32>) {
    var terms = by_term(block, with_ones(lines, block.corner.y));
    if p.mode == 1u {
        terms = mat4x4(terms[0] * terms[0], terms[1] * terms[1], terms[2] * terms[2], terms[3] * terms[3]);
    }
    let slot = 4u * block.slot.x * HEIGHT + block.slot.y;
    a_tile[slot] = terms[0];
    a_tile[slot + HEIGHT] = terms[1];
    a_tile[slot + 2u * HEIGHT] = terms[2];
    a_tile[slot + 3u * HEIGHT] = terms[3];
}

// Puts what a thread has fetched into the tiles.
fn share(thread: u32, place: Place, fetched: Fetched) {
    if A_BLOCKS >= THREADS || thread < A_BLOCKS {
        share_a(a_block(thread, place), fetched.a);
    }
    if A_BLOCKS > THREADS {
        share_a(a_block(thread + THREADS, place), fetched.more);
    }
    if B_BLOCKS == THREADS || thread < B_BLOCKS {
        let block = b_block(thread, place);
        var lines = fetched.b;
        if GRAM == 1u {
            let rows = with_ones(lines, block.corner.y % padded_order());
            let factors = fetched.factors;
            lines = mat4x4(rows[0] * factors.x, rows[1] * factors.y, rows[2] * factors.z, rows[3] * factors.w);
        }
        let terms = by_term(block, lines);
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

// Adds one term, whose factors are at these places of the two tiles.
fn add_term(places: vec2<u32>) {
    let rows = a_tile[places.x];
    let columns = b_tile[places.y];
    upper_left += outer(rows, columns);
    if QUADS == 2u {
        let lower = a_tile[places.x + DOWN];
        let right = b_tile[places.y + ACROSS];
        upper_right += outer(rows, right);
        lower_left += outer(lower, columns);
        lower_right += outer(lower, right);
    }
}

fn add_four_terms(places: vec2<u32>) {
    add_term(places);
    add_term(places + vec2(HEIGHT, WIDTH));
    add_term(places + 2u * vec2(HEIGHT, WIDTH));
    add_term(places + 3u * vec2(HEIGHT, WIDTH));
}

fn store_column(row: u32, column: u32, split: u32, sums: vec4<f32>) {
    for (var i = 0u; i < 4u; i++) {
        if row + i < p.m && column < p.n {
            let index = at(p.out, row + i, column) + split * p.m * p.n;
            var sum = sums[i];
            if THEN == ACTIVATE {
                sum = activation(sum);
            } else if THEN == TIMES_SLOPE {
                sum *= slope(c[index]);
            } else if p.out.role == 1u {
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
    let padded = padded_order();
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

    var place = Place(top, left, split * p.span, end);
    var fetched = Fetched();
    if place.first < end {
        fetched = fetch(thread, place);
    }
    while place.first < end {
        share(thread, place, fetched);
        workgroupBarrier();
        place.first += DEPTH;
        if place.first < end {
            fetched = fetch(thread, place);
        }
        // Eight terms at a time leave the loop's own instructions no weight.
        for (var depth = 0u; depth < DEPTH; depth += 8u) {
            add_four_terms(vec2(down, across) + depth * vec2(HEIGHT, WIDTH));
            add_four_terms(vec2(down, across) + (depth + 4u) * vec2(HEIGHT, WIDTH));
        }
        workgroupBarrier();
    }

    for (var row = top + thread; THEN != 0u && left == 0u && row < min(p.m, top + 4u * HEIGHT); row += THREADS) {
        out[at(p.out, row, p.n)] = f32(THEN == ACTIVATE);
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
