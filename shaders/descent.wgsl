// The work of a network's step on each of m x n weights; see src/backend/descent.rs. The weights are
// followed by their average, `span` elements later, and the momentum likewise by v.

// The momentum and v, in `out`, for the gradient alpha a + gamma b. Its first `k` elements have c in
// place of the second term. `beta` is the momentum's.
const ACCELERATE = 0u;
// Row i of `out` is that of `b` times element i of `a`.
const SCALE = 1u;
// `k` partial sums of a b, one from each workgroup.
const MEASURE = 2u;
// Moves the weights, in `out`, along `a`, whose squared length is the sum of the `k` numbers in `b`.
// `alpha` is the radius, `beta` the reach, `gamma` the averaging, and `block` the bits of the decay.
// The last of each row's n elements is a bias, which does not decay if `p.out.role` is 1.
const MOVE = 3u;

const THREADS = 256u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> parts: array<f32, THREADS>;

fn sum_over_workgroup(thread: u32, own: f32) -> f32 {
    parts[thread] = own;
    for (var half = THREADS / 2u; half > 0u; half /= 2u) {
        workgroupBarrier();
        if thread < half {
            parts[thread] += parts[thread + half];
        }
    }
    workgroupBarrier();
    return parts[0];
}

fn accelerate(i: u32) {
    var gradient = p.alpha * a[i];
    if i < p.k {
        gradient += c[i];
    } else {
        gradient += p.gamma * b[i];
    }
    let momentum = p.beta * out[i] + (1.0 - p.beta) * gradient;
    out[i] = momentum;
    out[i + p.span] = p.beta * momentum + (1.0 - p.beta) * gradient;
}

fn move_weight(element: u32, squared_length: f32) {
    let i = p.out.offset + element;
    let t = select(0.0, min(p.beta, p.alpha * inverseSqrt(max(squared_length, 1e-30))), squared_length > 1e-30);
    let is_exempt = p.out.role == 1u && element % p.n == p.n - 1u;
    let weight = out[i] - (t * a[i] + select(bitcast<f32>(p.block), 0.0, is_exempt) * out[i]);
    out[i] = weight;
    out[i + p.span] += p.gamma * (weight - out[i + p.span]);
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * THREADS + thread;
    let inside = element < p.m * p.n;
    if p.mode == MEASURE {
        var own = 0.0;
        for (var i = element; i < p.m * p.n; i += p.k * THREADS) {
            own += a[p.a.offset + i] * b[p.b.offset + i];
        }
        let sum = sum_over_workgroup(thread, own);
        if thread == 0u {
            out[group.x] = sum;
        }
    } else if p.mode == MOVE {
        let squared_length = sum_over_workgroup(thread, select(0.0, b[min(thread, p.k - 1u)], thread < p.k));
        if inside {
            move_weight(element, squared_length);
        }
    } else if inside && p.mode == ACCELERATE {
        accelerate(element);
    } else if inside {
        let row = element / p.n;
        let column = element % p.n;
        out[at(p.out, row, column)] = a[p.a.offset + row] * b[at(p.b, row, column)];
    }
}
