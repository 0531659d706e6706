// The work of CG on its vectors, a thread for each of their `n` elements.
//
// The state is the direction p, the residual r, the step d and the product q, one after another, and
// then four partial sums for each workgroup.

// The state, in `out`, from the gradient in `a`.
const START = 0u;
// d += alpha p, r += alpha q, and then p = beta p - r.
const UPDATE = 1u;
// q = gamma (the sum of the `k` vectors in `a`) + b p, or 0 where b is negative. Sums pq, rq, qq and rr.
const MEASURE = 2u;
// out = beta d + alpha p, from the state in `a`.
const FINISH = 3u;

const THREADS = 256u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> parts: array<vec4<f32>, THREADS>;

// Returns the element's terms of the four sums.
fn work_on(direction: u32) -> vec4<f32> {
    let residual = direction + p.n;
    let moved = direction + 2u * p.n;
    let product = direction + 3u * p.n;
    if p.mode == START {
        out[direction] = -a[direction];
        out[residual] = a[direction];
        out[moved] = 0.0;
    } else if p.mode == UPDATE {
        let r = out[residual] + p.alpha * out[product];
        out[moved] += p.alpha * out[direction];
        out[residual] = r;
        out[direction] = p.beta * out[direction] - r;
    } else if p.mode == FINISH {
        out[direction] = p.beta * a[moved] + p.alpha * a[direction];
    } else {
        var sum = 0.0;
        for (var slot = 0u; slot < p.k; slot++) {
            sum += a[slot * p.n + direction];
        }
        let q = select(p.gamma * sum + b[direction] * out[direction], 0.0, b[direction] < 0.0);
        let r = out[residual];
        out[product] = q;
        return vec4(out[direction] * q, r * q, q * q, r * r);
    }
    return vec4(0.0);
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let index = group_index(group, groups);
    var terms = vec4(0.0);
    if index * THREADS + thread < p.n {
        terms = work_on(index * THREADS + thread);
    }
    if p.mode != MEASURE || index * THREADS >= p.n {
        return;
    }
    parts[thread] = terms;
    for (var half = THREADS / 2u; half > 0u; half /= 2u) {
        workgroupBarrier();
        if thread < half {
            parts[thread] += parts[thread + half];
        }
    }
    workgroupBarrier();
    if thread < 4u {
        out[4u * (p.n + index) + thread] = parts[0][thread];
    }
}
