// Features stored in half precision, read without any optional feature.

@group(0) @binding(2) var<storage, read> values: array<vec2<u32>>;

fn four_values(vector: u32) -> vec4<f32> {
    let bits = values[vector];
    return vec4(unpack2x16float(bits.x), unpack2x16float(bits.y));
}

fn value(index: u32) -> f32 {
    let pair = unpack2x16float(values[index / 4u][index / 2u % 2u]);
    return select(pair.x, pair.y, index % 2u == 1u);
}
