// Zᵀ U for sparse rows is summed in 64-bit fixed point. Integer sums do not depend on their order, so
// atomics give exact, repeatable results, at a cost in proportion to the sample.
//
// The buffer starts with the bits of the largest |U|. From word 2 on it has `k` copies of the m x n
// sums, each a low and a high word; the copies spread the contention for common columns. `c` holds
// for each column a power of two that scales its values into [-1, 1].

// A term is scaled to at most this, 2^44, which leaves room for the 2^18 rows of a batch.
const FULL_SCALE = 17592186044416.0;
const WORD = 4294967296.0;

// A power of two above the number with these bits, kept far from both ends of f32's range.
fn ceiling(bits: u32) -> f32 {
    return bitcast<f32>(clamp((bits >> 23u) + 1u, 60u, 250u) << 23u);
}

fn column_scale(column: u32) -> f32 {
    return c[column] * select(1.0, c[column], p.mode == 1u);
}

fn word_of(copy: u32, column: u32, unit: u32) -> u32 {
    return 2u + 2u * ((copy * p.m + column) * p.n + unit);
}

fn negate(number: vec2<u32>) -> vec2<u32> {
    return vec2(~number.x + 1u, ~number.y + u32(number.x == 0u));
}
