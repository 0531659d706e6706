// out = Z B for sparse rows Z, each followed by a 1, and a matrix B of n columns. `span` threads
// share a row, so that they read neighbouring entries and none loops for long. `mode` is 1 to square
// the features.

const THREADS = 256u;

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> parts: array<f32, THREADS>;

@compute @workgroup_size(THREADS)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * (THREADS / p.span) + thread / p.span;
    let position = element / p.n;
    let unit = element % p.n;
    let lane = thread % p.span;
    var total = 0.0;
    if position < p.count {
        let row = row_at(position);
        let end = structure[row + 1u];
        for (var first = structure[row] + lane; first < end; first += 32u * p.span) {
            var part = 0.0;
            for (var entry = first; entry < min(end, first + 32u * p.span); entry += p.span) {
                let z = value(entry);
                part += select(z, z * z, p.mode == 1u) * b[at(p.b, column_of(entry), unit)];
            }
            total += part;
        }
    }
    parts[thread] = total;
    for (var half = p.span / 2u; half > 0u; half /= 2u) {
        workgroupBarrier();
        if lane < half {
            parts[thread] += parts[thread + half];
        }
    }
    if position < p.count && lane == 0u {
        out[at(p.out, position, unit)] = parts[thread] + b[at(p.b, p.features, unit)];
    }
}
