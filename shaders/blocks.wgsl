// Solves with the blocks that `factor.wgsl` made, in place of the diagonal on their columns.

// With the blocks in `out`: takes the residual from the state in `a`, centred by the model in `b`, and scaled.
const GATHER = 0u;
// Multiplies that by W.
const FORWARD = 1u;
// With the blocks in `a`: multiplies that by Wᵀ, and scales it into z of the state in `out`.
const BACK = 2u;

// A workgroup has so many sums, and so many threads for each.
const SIDE = 16u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> parts: array<f32, SIDE * SIDE>;

@compute @workgroup_size(SIDE * SIDE)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    // A unit has `width` workgroups. Neighbouring threads read along a row of W.
    let unit = group_index(group, groups) / p.width;
    let part = group_index(group, groups) % p.width;
    let seat = select(vec2(thread / SIDE, thread % SIDE), vec2(thread % SIDE, thread / SIDE), p.mode == BACK);
    let lane = seat.y;
    let i = select(part * SIDE + seat.x, part * SIDE * SIDE + thread, p.mode == GATHER);
    let inside = unit < p.m && i < p.k;
    if p.mode == GATHER {
        if inside {
            let own = parameter(unit, i);
            let centred = a[residual(own)] - a[residual(bias_of(own))] * b[own];
            out[extra(unit, GATHERED, i)] = centred * out[extra(unit, SCALES, i)];
        }
        return;
    }
    var sum = 0.0;
    if inside && p.mode == FORWARD {
        for (var j = lane; j <= i; j += SIDE) {
            sum += out[element(unit, i, j)] * out[extra(unit, GATHERED, j)];
        }
    } else if inside {
        for (var j = part * SIDE + lane; j < p.k; j += SIDE) {
            sum += select(0.0, a[element(unit, j, i)], j >= i) * a[extra(unit, HALFWAY, j)];
        }
    }
    parts[seat.x * SIDE + lane] = sum;
    workgroupBarrier();
    if inside && lane == 0u {
        for (var other = 1u; other < SIDE; other++) {
            sum += parts[seat.x * SIDE + other];
        }
        if p.mode == FORWARD {
            out[extra(unit, HALFWAY, i)] = sum;
        } else {
            out[solved(parameter(unit, i))] = sum * a[extra(unit, SCALES, i)];
        }
    }
}
