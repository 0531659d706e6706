// A whole evaluation of a problem with one score on narrow, dense rows, in one pass.
//
// Each thread takes `span` rows. It holds one at a time in registers, from its margin until it is
// added to the thread's sum. A workgroup then writes one partial sum: VECTORS vectors for the
// features, then the bias, the loss and two zeros.
//
// A product finds each row's curvature again. That costs no memory traffic, which keeping it would.
//
// Constants: VECTORS, the vectors in a row, at most 15; JOB.
// `mode` is 1 for the Gauss-Newton matrix.

const VALUE = 0u;
const GRADIENT = 1u;
const PRODUCT = 2u;
// Only adds up the rows: the rate that the other jobs are measured against.
const READ = 3u;

const THREADS = 64u;
const OUTPUTS = VECTORS + 1u;

// Each has its bias in the first element of its last vector.
struct Vectors {
    x: array<vec4<f32>, 16>,
    v: array<vec4<f32>, 16>,
}

@group(0) @binding(8) var<storage, read_write> out: array<f32>;
@group(0) @binding(9) var<uniform> vectors: Vectors;

var<workgroup> sums: array<vec4<f32>, THREADS * OUTPUTS>;

// Four vectors of a row. Every index below is a constant once inlined, so that all stays in
// registers and the vectors past the row's end vanish.
alias Quad = mat4x4<f32>;

fn load(start: u32, vector: u32) -> vec4<f32> {
    if vector < VECTORS {
        return four_values(start + vector * TILE);
    }
    return vec4(0.0);
}

fn load_quad(start: u32, i: u32) -> Quad {
    return Quad(load(start, i), load(start, i + 1u), load(start, i + 2u), load(start, i + 3u));
}

fn times_one(z: vec4<f32>, of_x: bool, vector: u32) -> vec4<f32> {
    if vector >= VECTORS {
        return vec4(0.0);
    }
    if of_x {
        return z * vectors.x[vector];
    }
    return z * vectors.v[vector];
}

fn times(z: Quad, of_x: bool, i: u32) -> vec4<f32> {
    let low = times_one(z[0], of_x, i) + times_one(z[1], of_x, i + 1u);
    return low + (times_one(z[2], of_x, i + 2u) + times_one(z[3], of_x, i + 3u));
}

fn margin(z0: Quad, z1: Quad, z2: Quad, z3: Quad, of_x: bool) -> f32 {
    let sum = (times(z0, of_x, 0u) + times(z1, of_x, 4u)) + (times(z2, of_x, 8u) + times(z3, of_x, 12u));
    return (sum.x + sum.y) + (sum.z + sum.w) + select(vectors.v[15].x, vectors.x[15].x, of_x);
}

fn share_one(thread: u32, sum: vec4<f32>, vector: u32) {
    if vector < VECTORS {
        sums[thread * OUTPUTS + vector] = sum;
    }
}

fn share(thread: u32, sum: Quad, i: u32) {
    share_one(thread, sum[0], i);
    share_one(thread, sum[1], i + 1u);
    share_one(thread, sum[2], i + 2u);
    share_one(thread, sum[3], i + 3u);
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) thread: u32) {
    var sum0 = Quad();
    var sum1 = Quad();
    var sum2 = Quad();
    var sum3 = Quad();
    var bias = 0.0;
    var total_loss = 0.0;

    let first = group.x * THREADS * p.span;
    let end = min(p.count, first + THREADS * p.span);
    for (var position = first + thread; position < end; position += THREADS) {
        let row = row_at(position);
        let start = row_start(row, VECTORS);
        let z0 = load_quad(start, 0u);
        let z1 = load_quad(start, 4u);
        let z2 = load_quad(start, 8u);
        let z3 = load_quad(start, 12u);

        var factor = 1.0;
        if JOB == READ {
            bias += targets[row];
        } else {
            let weight = weight_of(row);
            let found = loss(margin(z0, z1, z2, z3, true) + offset_of(row), targets[row]);
            if JOB == PRODUCT {
                let curvature = select(found.hessian, found.gauss_newton, p.mode == 1u);
                factor = weight * curvature * margin(z0, z1, z2, z3, false);
            } else {
                factor = weight * found.slope;
                total_loss += weight * found.value;
            }
        }
        if JOB != VALUE {
            sum0 += z0 * factor;
            sum1 += z1 * factor;
            sum2 += z2 * factor;
            sum3 += z3 * factor;
            bias += factor;
        }
    }

    share(thread, sum0, 0u);
    share(thread, sum1, 4u);
    share(thread, sum2, 8u);
    share(thread, sum3, 12u);
    sums[thread * OUTPUTS + VECTORS] = vec4(bias, total_loss, 0.0, 0.0);
    workgroupBarrier();

    if thread < 4u * OUTPUTS {
        var total = 0.0;
        for (var eighth = 0u; eighth < THREADS; eighth += 8u) {
            var part = 0.0;
            for (var other = eighth; other < eighth + 8u; other++) {
                part += sums[other * OUTPUTS + thread / 4u][thread % 4u];
            }
            total += part;
        }
        out[group.x * 4u * OUTPUTS + thread] = total;
    }
}
