// out = A B, for an m x k matrix A and a k x n matrix B, by tiles in workgroup memory and a 4 x 4
// tile in each thread's registers.
//
// Workgroup z sums the terms from z * span on, and writes its own m x n partial result.
//
// Constant: ACROSS, the threads across a tile; 16, or 1 for a narrow B.
// `mode` has 1 to square A's elements, and 2 to skip the tiles above the diagonal.

const DOWN = select(16u, 64u, ACROSS == 1u);
const THREADS = DOWN * ACROSS;
const DEPTH = 8u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> a_tile: array<vec4<f32>, DEPTH * DOWN>;
var<workgroup> b_tile: array<vec4<f32>, DEPTH * ACROSS>;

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

fn store(row: u32, column: u32, split: u32, sums: vec4<f32>) {
    for (var i = 0u; i < 4u; i++) {
        if row + i < p.m && column < p.n {
            let index = at(p.out, row + i, column) + split * p.m * p.n;
            out[index] = sums[i] + select(0.0, out[index], p.out.role == 1u);
        }
    }
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) thread: u32) {
    let top = group.x * 4u * DOWN;
    let left = group.y * 4u * ACROSS;
    let skipped = (p.mode & 2u) != 0u && left >= top + 4u * DOWN;
    let end = select(min(p.k, (group.z + 1u) * p.span), 0u, skipped);

    var sums = mat4x4<f32>();
    for (var first = group.z * p.span; first < end; first += DEPTH) {
        // Neighbouring threads load neighbouring terms if those are neighbours in memory.
        let along_terms = p.a.role == 2u || p.a.role == 0u && p.a.column_step == 1u;
        for (var slot = thread; slot < DEPTH * DOWN; slot += THREADS) {
            let depth = select(slot / DOWN, slot % DEPTH, along_terms);
            let down = select(slot % DOWN, slot / DEPTH, along_terms);
            let row = top + 4u * down;
            let term = first + depth;
            var four = vec4(0.0);
            if term < end {
                four = vec4(a_element(row, term), a_element(row + 1u, term), a_element(row + 2u, term), a_element(row + 3u, term));
            }
            a_tile[depth * DOWN + down] = select(four, four * four, (p.mode & 1u) != 0u);
        }
        // The last threads load B, since in a wide tile the first have loaded A.
        let slot = THREADS - 1u - thread;
        if slot < DEPTH * ACROSS {
            let column = left + 4u * (slot % ACROSS);
            let term = first + slot / ACROSS;
            var four = vec4(0.0);
            if term < end {
                four = vec4(b_element(term, column), b_element(term, column + 1u), b_element(term, column + 2u), b_element(term, column + 3u));
            }
            b_tile[slot] = four;
        }
        workgroupBarrier();

        var part = mat4x4<f32>();
        for (var depth = 0u; depth < DEPTH; depth++) {
            let rows = a_tile[depth * DOWN + thread / ACROSS];
            let columns = b_tile[depth * ACROSS + thread % ACROSS];
            part += mat4x4(rows * columns.x, rows * columns.y, rows * columns.z, rows * columns.w);
        }
        sums += part;
        workgroupBarrier();
    }

    let row = top + 4u * (thread / ACROSS);
    let column = left + 4u * (thread % ACROSS);
    store(row, column, group.z, sums[0]);
    store(row, column + 1u, group.z, sums[1]);
    store(row, column + 2u, group.z, sums[2]);
    store(row, column + 3u, group.z, sums[3]);
}
