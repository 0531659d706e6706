// Applies a hidden layer's activation σ or its derivatives to m x n matrices, laid out as `p.out` says. The
// last column is the constant input of the next layer. `a` holds the activations h.

// out = σ(out)
const APPLY = 0u;
// out *= σ'
const TIMES_SLOPE = 1u;
// out += b (σ'' / σ') c, where c is the change in h: the term of σ'' in a Hessian product.
const ADD_BEND = 2u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * 256u + thread;
    if element >= p.m * p.n {
        return;
    }
    let i = at(p.out, element / p.n, element % p.n);
    if element % p.n == p.n - 1u {
        out[i] = select(0.0, 1.0, p.mode == APPLY);
    } else if p.mode == APPLY {
        out[i] = activation(out[i]);
    } else if p.mode == TIMES_SLOPE {
        out[i] *= slope(a[i]);
    } else {
        out[i] += b[i] * bend(a[i]) * c[i];
    }
}
