// Adds the fixed-point sums to `out` as floats. They are bound as `list`, which holds integers.
// With `mode` 2 they are products of two `chosen` columns.

@group(0) @binding(5) var<storage, read> chosen: array<u32>;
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
    let column = element / p.n;
    let unit = element % p.n;
    var sum = vec2(0u);
    for (var copy = 0u; copy < p.k; copy++) {
        let word = word_of(copy, column, unit);
        let low = sum.x + list[word];
        sum = vec2(low, sum.y + list[word + 1u] + u32(low < sum.x));
    }
    let negative = sum.y >= 0x80000000u;
    let size = select(sum, negate(sum), negative);
    let share = (f32(size.y) * WORD + f32(size.x)) / FULL_SCALE;
    var scale = column_scale(column);
    if p.mode == 2u {
        scale = c[chosen[p.a.offset + column]] * c[chosen[p.a.offset + unit]];
    }
    out[at(p.out, column, unit)] += select(share, -share, negative) * ceiling(list[0]) / scale;
}
