// Ends a submit by counting it in the result. On Metal, work that the system kills looks as if it had
// succeeded, so the host checks the count.

@group(0) @binding(8) var<storage, read_write> out: array<f32>;

@compute @workgroup_size(1)
fn main() {
    out[p.out.offset] += f32(p.k);
}
