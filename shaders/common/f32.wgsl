// Features stored in single precision.

@group(0) @binding(2) var<storage, read> values: array<vec4<f32>>;

fn four_values(vector: u32) -> vec4<f32> {
    return values[vector];
}

fn value(index: u32) -> f32 {
    return values[index / 4u][index % 4u];
}
