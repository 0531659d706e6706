// Adds up `k` partial results, each an m x n matrix in `a`, `span` elements after the last. The
// order is fixed and tree-like, so sums repeat exactly and their rounding errors stay small.
//
// Constant: LANES, the threads that share one sum; 1 or 16.

const THREADS = 256u;
const SUMS = THREADS / LANES;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> parts: array<f32, THREADS>;

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * SUMS + thread % SUMS;
    let inside = element < p.m * p.n;
    var total = 0.0;
    if inside {
        let start = at(p.a, element / p.n, element % p.n);
        for (var first = thread / SUMS; first < p.k; first += 8u * LANES) {
            var part = 0.0;
            for (var partial = first; partial < min(p.k, first + 8u * LANES); partial += LANES) {
                part += a[start + partial * p.span];
            }
            total += part;
        }
    }
    parts[thread] = total;
    for (var half = THREADS / 2u; half >= SUMS; half /= 2u) {
        workgroupBarrier();
        if thread < half {
            parts[thread] += parts[thread + half];
        }
    }
    if inside && thread < SUMS {
        let index = at(p.out, element / p.n, element % p.n);
        out[index] = parts[thread] + select(0.0, out[index], p.out.role == 1u);
    }
}
