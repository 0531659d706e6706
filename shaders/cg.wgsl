// The work of CG on its vectors. The state is in `out` unless it says otherwise. The latest directions p
// have a buffer of their own, and so has the log, with rᵀz and pᵀq for each of them.

// d = 0, and r is the gradient in `a`.
const START = 0u;
// The same, where the gradient is what MEASURE would make of the losses' gradient in `a` and the point in
// `b`, times `beta`.
const RESUME = 1u;
// q = `alpha` (the sum of the `k` vectors in `a`) + c p, for the direction in `b`. Sums pᵀq.
const MEASURE = 2u;
// r += α q, for the log's entry in `b`.
const ADVANCE = 3u;
// `out` has the directions, `a` the state and `b` the log. Direction `block` is β times direction `k`,
// less z. β is 0 if they are the same.
const TURN = 4u;
// d = `beta` d, plus the `k` directions in `b`, each times its element of `a`.
const COMBINE = 5u;
// Word i of `out` has the upper halves of elements 2i and 2i + 1 of d, from the state in `a`.
const HALVE = 6u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

fn sum_of_slots(i: u32) -> f32 {
    var sum = 0.0;
    for (var slot = 0u; slot < p.k; slot++) {
        sum += a[slot * p.n + i];
    }
    return sum;
}

// If `block` is 1 there is no intercept, and a force on a bias acts on the weights that it is tied to. The
// ties are in the list, as floats.
fn force(i: u32) -> f32 {
    var own = sum_of_slots(i);
    if p.block == 1u {
        if i == bias_of(i) {
            return 0.0;
        }
        own += bitcast<f32>(list[i % p.span]) * sum_of_slots(bias_of(i));
    }
    return p.alpha * own + c[i % p.span] * b[p.b.offset + i];
}

// A float rounded to 8 significant bits. It is never zero, so that no word is a subnormal number.
fn upper_half(element: f32) -> u32 {
    return (bitcast<u32>(select(element, 1e-30, abs(element) < 1e-30)) + 0x8000u) >> 16u;
}

// Returns the element's term of any sum.
fn work_on(i: u32) -> f32 {
    if p.mode == MEASURE {
        let q = force(i);
        out[product(i)] = q;
        return q * b[p.b.offset + i];
    }
    if p.mode == START {
        out[residual(i)] = a[i];
        out[moved(i)] = 0.0;
    } else if p.mode == RESUME {
        out[residual(i)] = p.beta * force(i);
        out[moved(i)] = 0.0;
    } else if p.mode == ADVANCE {
        out[residual(i)] += ratio(b[p.b.offset], b[p.b.offset + 1u]) * out[product(i)];
    } else if p.mode == TURN {
        var direction = -a[solved(i)];
        if p.block != p.k {
            direction += ratio(b[2u * p.block], b[2u * p.k]) * out[p.k * p.n + i];
        }
        out[p.block * p.n + i] = direction;
    } else if p.mode == HALVE {
        if i % 2u == 0u {
            out[i / 2u] = bitcast<f32>(upper_half(a[moved(i)]) | (upper_half(a[moved(min(i + 1u, p.n - 1u))]) << 16u));
        }
    } else {
        var step = p.beta * out[moved(i)];
        for (var slot = 0u; slot < p.k; slot++) {
            // A direction that has no share may hold anything.
            if a[slot] != 0.0 {
                step += a[slot] * b[slot * p.n + i];
            }
        }
        out[moved(i)] = step;
    }
    return 0.0;
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    var own = 0.0;
    for (var i = group.x * THREADS + thread; i < p.n; i += groups.x * THREADS) {
        own += work_on(i);
    }
    if p.mode == MEASURE {
        let sum = sum_over_workgroup(thread, own);
        if thread == 0u {
            out[partial(group.x)] = sum;
        }
    }
}
