// The work of a network's step on its weights; see src/backend/descent.rs. The `span` weights are followed
// by their average. The momentum is followed by v, and that by the sums of the gradient.

// The momentum and v, in `out`, for a gradient of alpha times the sums, plus gamma b. Its first `k` elements
// have c in place of the second term, and from `first` on, `block` has the bits of the factor of b.
// `beta` is the momentum's. The sums are left at zero.
const ACCELERATE = 0u;
// Row i of the m x n `out` is that of `b` times element i of `a`.
const SCALE = 1u;
// In the others, each layer has `k` workgroups. Each gives a partial sum of a b.
const MEASURE = 2u;
// Moves the weights, in `out`, along `a`, with those partial sums of its squared length in `b`. `alpha` is
// the radius, `beta` the reach, `gamma` the averaging, and `block` the bits of the decay.
const MOVE = 3u;

struct Layer {
    start: u32,
    end: u32,
    // The parameters of a unit, whose last is its bias.
    stride: u32,
    // Its share of the radius.
    share: f32,
}

@group(0) @binding(1) var<storage, read> layers: array<Layer>;
@group(0) @binding(8) var<storage, read_write> out: array<f32>;

fn accelerate(i: u32) {
    var gradient = p.alpha * out[i + 2u * p.span];
    if i < p.k {
        gradient += c[i];
    } else {
        gradient += select(p.gamma, bitcast<f32>(p.block), i >= p.first) * b[i];
    }
    let momentum = p.beta * out[i] + (1.0 - p.beta) * gradient;
    out[i] = momentum;
    out[i + p.span] = p.beta * momentum + (1.0 - p.beta) * gradient;
    out[i + 2u * p.span] = 0.0;
}

fn move_weight(i: u32, layer: Layer, t: f32) {
    let is_exempt = layer.end == p.span && (i - layer.start) % layer.stride == layer.stride - 1u;
    let weight = out[i] - (t * a[i] + select(bitcast<f32>(p.block), 0.0, is_exempt) * out[i]);
    out[i] = weight;
    out[i + p.span] += p.gamma * (weight - out[i + p.span]);
}

fn work_on_layer(index: u32, thread: u32) {
    let layer = layers[index / p.k];
    let first = layer.start + index % p.k * THREADS + thread;
    var own = 0.0;
    if p.mode == MEASURE {
        for (var i = first; i < layer.end; i += p.k * THREADS) {
            own += a[p.a.offset + i] * b[i];
        }
    } else if thread < p.k {
        own = b[index - index % p.k + thread];
    }
    let sum = sum_over_workgroup(thread, own);
    if p.mode == MOVE {
        let t = select(0.0, min(p.beta, layer.share * p.alpha * inverseSqrt(max(sum, 1e-30))), sum > 1e-30);
        for (var i = first; i < layer.end; i += p.k * THREADS) {
            move_weight(i, layer, t);
        }
    } else if thread == 0u {
        out[index] = sum;
    }
}

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let index = group_index(group, groups);
    let element = index * THREADS + thread;
    if p.mode >= MEASURE {
        // There are m layers.
        if index < p.m * p.k {
            work_on_layer(index, thread);
        }
    } else if element < p.m * p.n && p.mode == ACCELERATE {
        accelerate(element);
    } else if element < p.m * p.n {
        let row = element / p.n;
        let column = element % p.n;
        out[at(p.out, row, column)] = a[p.a.offset + row] * b[at(p.b, row, column)];
    }
}
