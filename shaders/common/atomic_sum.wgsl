// Adds a term in [-1, 1] to a fixed-point sum, carrying from its low word to its high one.

@group(0) @binding(8) var<storage, read_write> out: array<atomic<u32>>;

fn add(word: u32, term: f32) {
    let size = round(abs(term) * FULL_SCALE);
    let high = floor(size / WORD);
    var number = vec2(u32(size - high * WORD), u32(high));
    if term < 0.0 {
        number = negate(number);
    }
    let before = atomicAdd(&out[word], number.x);
    atomicAdd(&out[word + 1u], number.y + u32(before + number.x < before));
}
