// The twin of src/loss/softmax.rs. An offset is the same for all classes, so it changes nothing.

fn row_loss(start: u32, row: u32, weight: f32) -> f32 {
    let label = u32(targets[row]);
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
    for (var k = 0u; k < p.n; k++) {
        others += select(decay(a[start + k] - highest), 0.0, k == top);
    }
    let inverse = 1.0 / (1.0 + others);
    for (var k = 0u; k < p.n; k++) {
        let probability = decay(a[start + k] - highest) * inverse;
        let rest = select(1.0 - probability, others * inverse, k == top);
        out[start + k] = weight * select(probability, -rest, k == label && p.mode == SLOPES);
    }
    return highest - a[start + label] + select(log(1.0 + others), ln_1p(min(others, 1.0)), others <= 1.0);
}
