// Adds to the fixed-point sums.

@group(0) @binding(8) var<storage, read_write> out: array<atomic<u32>>;

// The low and the high word of a term in [-1, 1].
fn fixed(term: f32) -> vec2<u32> {
    let size = round(abs(term) * FULL_SCALE);
    let high = floor(size / WORD);
    let number = vec2(u32(size - high * WORD), u32(high));
    return select(number, negate(number), term < 0.0);
}

// Carries from the sum's low word to its high one.
fn add(word: u32, number: vec2<u32>) {
    let before = atomicAdd(&out[word], number.x);
    atomicAdd(&out[word + 1u], number.y + u32(before + number.x < before));
}
