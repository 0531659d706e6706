// out = Z B for sparse rows Z, each followed by a 1, and a matrix B of n columns. `mode` is 1 to square
// the features.

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

var<workgroup> parts: array<f32, 256>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let seat = seat_of(group_index(group, groups), thread);
    let position = seat.block * seat.rows + seat.row;
    let inside = seat.row < seat.rows && position < p.count && seat.unit < p.n;
    var total = 0.0;
    if inside {
        let row = row_at(position);
        let end = structure[row + 1u];
        for (var first = structure[row] + seat.lane; first < end; first += 32u * p.span) {
            var part = 0.0;
            for (var entry = first; entry < min(end, first + 32u * p.span); entry += p.span) {
                let z = value(entry);
                part += select(z, z * z, p.mode == 1u) * b[at(p.b, column_of(entry), seat.unit)];
            }
            total += part;
        }
    }
    parts[thread] = total;
    for (var half = p.span / 2u; half > 0u; half /= 2u) {
        workgroupBarrier();
        if inside && seat.lane < half {
            parts[thread] += parts[thread + half * p.width];
        }
    }
    if inside && seat.lane == 0u {
        out[at(p.out, position, seat.unit)] = parts[thread] + b[at(p.b, p.features, seat.unit)];
    }
}
