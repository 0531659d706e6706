// From the n scores of each row, in `a`, to what the backward pass multiplies the row by. `b` holds
// a change in the scores. All three matrices are laid out as `p.a` says.
//
// Each workgroup also writes the sum of its rows' losses, from `p.out.offset` on.
//
// `k` is the loss: 0 logistic, 1 least squares, 2 softmax. `span` is 1 for Gauss-Newton.

// The modes: the derivative of the loss; its change for the change in `b`; the diagonal of the
// curvature; and the factors of an explicit Hessian, which for softmax are multiplied in pairs.
const SLOPE = 0u;
const CHANGE = 1u;
const DIAGONAL = 2u;
const FACTORS = 3u;

const THREADS = 64u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> losses: array<f32, THREADS>;

fn binary(index: u32, label: u32, weight: f32) -> f32 {
    let loss = binary_loss(p.k == 1u, a[index], label);
    var result = select(loss.hessian, loss.gauss_newton, p.span == 1u);
    if p.mode == SLOPE {
        result = loss.slope;
    } else if p.mode == CHANGE {
        result *= b[index];
    }
    out[index] = weight * result;
    return loss.value;
}

fn softmax(start: u32, label: u32, weight: f32) -> f32 {
    var top = 0u;
    var highest = a[start];
    for (var k = 1u; k < p.n; k++) {
        if a[start + k] > highest {
            top = k;
            highest = a[start + k];
        }
    }
    // The top class is kept out of the sum, so that a tiny loss is not lost beside its 1.
    var others = 0.0;
    var mean_change = 0.0;
    for (var k = 0u; k < p.n; k++) {
        let share = decay(a[start + k] - highest);
        others += select(share, 0.0, k == top);
        if p.mode == CHANGE {
            mean_change += share * b[start + k];
        }
    }
    let inverse = 1.0 / (1.0 + others);
    for (var k = 0u; k < p.n; k++) {
        let probability = decay(a[start + k] - highest) * inverse;
        let rest = select(1.0 - probability, others * inverse, k == top);
        var result = weight * select(probability, -rest, k == label);
        if p.mode == CHANGE {
            result = weight * probability * (b[start + k] - mean_change * inverse);
        } else if p.mode == DIAGONAL {
            result = weight * probability * rest;
        } else if p.mode == FACTORS {
            result = sqrt(weight) * probability;
        }
        out[start + k] = result;
    }
    return highest - a[start + label] + select(log(1.0 + others), ln_1p(min(others, 1.0)), others <= 1.0);
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) thread: u32) {
    let position = group.x * THREADS + thread;
    var loss = 0.0;
    if position < p.count {
        let row = row_at(position);
        let weight = weight_of(row);
        if p.k == 2u {
            loss = weight * softmax(at(p.a, position, 0u), targets[row], weight);
        } else {
            loss = weight * binary(at(p.a, position, 0u), targets[row], weight);
        }
    }
    losses[thread] = loss;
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
