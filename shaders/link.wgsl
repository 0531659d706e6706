// From the n scores of each row, in `a`, to its weighted slopes or curvatures, laid out alike. Each
// workgroup also writes the sum of its rows' weighted losses, from `p.out.offset` on.
//
// The loss brings `row_loss`, which writes one row's part of `out` and returns its loss.

// The modes. Any other asks for the curvatures of the Hessian.
const SLOPES = 0u;
const GAUSS_NEWTON = 1u;

const THREADS = 64u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> losses: array<f32, THREADS>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) thread: u32) {
    let position = group.x * THREADS + thread;
    var own = 0.0;
    if position < p.count {
        let row = row_at(position);
        let weight = weight_of(row);
        own = weight * row_loss(at(p.a, position, 0u), row, weight);
    }
    losses[thread] = own;
    for (var half = THREADS / 2u; half > 0u; half /= 2u) {
        workgroupBarrier();
        if thread < half {
            losses[thread] += losses[thread + half];
        }
    }
    if thread == 0u {
        out[p.out.offset + group.x] = losses[0];
    }
}
