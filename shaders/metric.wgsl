// CG's preconditioner M for m units: the twin of `diagonal.rs` and `per_class.rs` in src/curvature.
//
// The model has three vectors: the columns' means, with 0 for a bias; the inverse curvatures of the centred
// columns and of the bias; and without an intercept, M⁻¹ times the normal of the biases' constraint.

// These make the model, in `out`. From the sums of the columns in `a`, those of their squares in `b`, both
// times `alpha`, and the diagonal in `c`.
const MEASURED = 0u;
// From one unit's means in `a` and inverses in `b`.
const GIVEN = 1u;
// The others have the state in `out` and the model in `b`. r is that normal, for the ties in `a`.
const NORMAL = 2u;
// z is the solution with the diagonal, but for the means' part of the biases.
const SCALE = 3u;
// For each unit, sums z times the means, and if `block` has TIED, r times the third vector. A unit has `k`
// workgroups.
const DOTS = 4u;
// Completes z from those sums in `a`, as the flags in `block` say, and sums rᵀz.
const FINISH = 5u;

// There is no preconditioner.
const PLAIN = 1u;
// The biases keep to their constraint. `c` has the sums of DOTS for the normal.
const TIED = 2u;
// The units add up to zero.
const CENTRED = 4u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

fn has(flag: u32) -> bool {
    return (p.block & flag) != 0u;
}

fn work_on(i: u32) {
    let column = i % p.span;
    let is_bias = column == p.span - 1u;
    if p.mode == MEASURED {
        let mean = select(ratio(a[i], a[bias_of(i)]), 0.0, is_bias);
        // What is left of a nearly constant column is mostly rounding error.
        let centred = max(b[i] - mean * a[i], 1e-5 * b[i]);
        out[i] = mean;
        out[p.n + i] = ratio(1.0, p.alpha * centred + c[column]);
    } else if p.mode == GIVEN {
        out[i] = a[column];
        out[p.n + i] = b[column];
    } else if p.mode == NORMAL {
        out[residual(i)] = select(-a[column], 1.0, is_bias);
    } else {
        out[solved(i)] = b[p.n + i] * (out[residual(i)] - out[residual(bias_of(i))] * b[i]);
    }
}

fn completed(unit: u32, column: u32) -> f32 {
    let i = unit * p.span + column;
    if has(PLAIN) {
        return out[residual(i)];
    }
    var z = out[solved(i)] - select(0.0, a[2u * unit], column == p.span - 1u);
    if has(TIED) {
        z -= b[2u * p.n + i] * ratio(a[2u * unit + 1u], c[2u * unit + 1u]);
    }
    return z;
}

// Returns the column's part of rᵀz.
fn finish(column: u32) -> f32 {
    var mean = 0.0;
    for (var unit = 0u; unit < select(0u, p.m, has(CENTRED)); unit++) {
        mean += completed(unit, column) / f32(p.m);
    }
    var sum = 0.0;
    for (var unit = 0u; unit < p.m; unit++) {
        let z = completed(unit, column) - mean;
        out[solved(unit * p.span + column)] = z;
        sum += z * out[residual(unit * p.span + column)];
    }
    return sum;
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    if p.mode == DOTS {
        let start = group.x % p.m * p.span;
        var own = vec2(0.0);
        for (var i = start + group.x / p.m * THREADS + thread; i < start + p.span; i += p.k * THREADS) {
            own.x += out[solved(i)] * b[i];
            if has(TIED) {
                own.y += out[residual(i)] * b[2u * p.n + i];
            }
        }
        let sums = vec2(sum_over_workgroup(thread, own.x), sum_over_workgroup(thread, own.y));
        if thread < 2u {
            out[partial(2u * group.x + thread)] = sums[thread];
        }
    } else if p.mode == FINISH {
        var own = 0.0;
        for (var column = group.x * THREADS + thread; column < p.span; column += groups.x * THREADS) {
            own += finish(column);
        }
        let sum = sum_over_workgroup(thread, own);
        if thread == 0u {
            out[partial(group.x)] = sum;
        }
    } else {
        for (var i = group.x * THREADS + thread; i < p.n; i += groups.x * THREADS) {
            work_on(i);
        }
    }
}
