// out = A B, for an m x k matrix A and a k x n matrix B, by tiles in workgroup memory and a smaller
// tile in each thread's registers.
//
// Workgroup z sums the terms from z * span on, and writes its own m x n partial result.
//
// Constants: ACROSS, the threads across a tile: 8, or 1 for a narrow B. QUADS, 1 or 2: a thread's
// tile is 4 QUADS on a side.
// `mode` is 1 to square A's elements, and 2 to skip the tiles above the diagonal.

const THREADS = 64u;
const DOWN = THREADS / ACROSS;
const DEPTH = 8u;
// The sides of a workgroup's tile, in vectors of four.
const HEIGHT = DOWN * QUADS;
const WIDTH = ACROSS * QUADS;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> a_tile: array<vec4<f32>, DEPTH * HEIGHT>;
var<workgroup> b_tile: array<vec4<f32>, DEPTH * WIDTH>;

fn a_element(row: u32, term: u32) -> f32 {
    if row >= p.m {
        return 0.0;
    }
    if p.a.role == 0u {
        return a[at(p.a, row, term)];
    }
    let transposed = p.a.role == 2u;
    return feature(row_at(select(row, term, transposed)), select(term, row, transposed));
}

fn b_element(term: u32, column: u32) -> f32 {
    if column >= p.n {
        return 0.0;
    }
    return b[at(p.b, term, column)];
}

fn load_tiles(thread: u32, top: u32, left: u32, first: u32, end: u32) {
    // Neighbouring threads load neighbouring terms if those are neighbours in memory.
    let along_terms = p.a.role == 2u || (p.a.role == 0u && p.a.column_step == 1u);
    for (var slot = thread; slot < DEPTH * HEIGHT; slot += THREADS) {
        let depth = select(slot / HEIGHT, slot % DEPTH, along_terms);
        let down = select(slot % HEIGHT, slot / DEPTH, along_terms);
        let i = top + 4u * down;
        let t = first + depth;
        var four = vec4(0.0);
        if t < end {
            four = vec4(a_element(i, t), a_element(i + 1u, t), a_element(i + 2u, t), a_element(i + 3u, t));
        }
        a_tile[depth * HEIGHT + down] = select(four, four * four, p.mode == 1u);
    }
    for (var slot = thread; slot < DEPTH * WIDTH; slot += THREADS) {
        let j = left + 4u * (slot % WIDTH);
        let t = first + slot / WIDTH;
        var four = vec4(0.0);
        if t < end {
            four = vec4(b_element(t, j), b_element(t, j + 1u), b_element(t, j + 2u), b_element(t, j + 3u));
        }
        b_tile[slot] = four;
    }
}

fn outer(rows: vec4<f32>, columns: vec4<f32>) -> mat4x4<f32> {
    return mat4x4(rows * columns.x, rows * columns.y, rows * columns.z, rows * columns.w);
}

fn store_column(row: u32, column: u32, split: u32, sums: vec4<f32>) {
    for (var i = 0u; i < 4u; i++) {
        if row + i < p.m && column < p.n {
            let index = at(p.out, row + i, column) + split * p.m * p.n;
            out[index] = sums[i] + select(0.0, out[index], p.out.role == 1u);
        }
    }
}

fn store(row: u32, column: u32, split: u32, sums: mat4x4<f32>) {
    store_column(row, column, split, sums[0]);
    store_column(row, column + 1u, split, sums[1]);
    store_column(row, column + 2u, split, sums[2]);
    store_column(row, column + 3u, split, sums[3]);
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) thread: u32) {
    let top = group.x * 4u * HEIGHT;
    let left = group.y * 4u * WIDTH;
    let skipped = p.mode == 2u && left >= top + 4u * HEIGHT;
    let end = select(min(p.k, (group.z + 1u) * p.span), 0u, skipped);
    let down = thread / ACROSS;
    let across = thread % ACROSS;

    var upper_left = mat4x4<f32>();
    var upper_right = mat4x4<f32>();
    var lower_left = mat4x4<f32>();
    var lower_right = mat4x4<f32>();
    for (var first = group.z * p.span; first < end; first += DEPTH) {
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
    store(row, column, group.z, upper_left);
    if QUADS == 2u {
        store(row, column + 4u * ACROSS, group.z, upper_right);
        store(row + 4u * DOWN, column, group.z, lower_left);
        store(row + 4u * DOWN, column + 4u * ACROSS, group.z, lower_right);
    }
}
