// Sets the first `n` words to zero. wgpu's own clear would run outside the pass, where no seal shows
// that it did.

@group(0) @binding(8) var<storage, read_write> out: array<u32>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let first = group_index(group, groups) * 256u * p.span + thread;
    for (var word = first; word < min(p.n, first + 256u * p.span); word += 256u) {
        out[word] = 0u;
    }
}
