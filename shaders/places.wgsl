// For a list of n chosen columns, writes at each of them its place in the list, counted from 1. `out` has
// been cleared, so 0 marks a column that is left out.

@group(0) @binding(5) var<storage, read> chosen: array<u32>;
@group(0) @binding(8) var<storage, read_write> out: array<u32>;

@compute @workgroup_size(256)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    if id.x < p.n {
        out[chosen[p.a.offset + id.x]] = id.x + 1u;
    }
}
