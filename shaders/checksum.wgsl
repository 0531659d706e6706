// Adds up a hash of each of the first `k` words of a buffer and of its position, so that words that
// are lost, changed or misplaced show. Each thread takes `span` vectors of four.

@group(0) @binding(5) var<storage, read> words: array<vec4<u32>>;
@group(0) @binding(8) var<storage, read_write> out: array<atomic<u32>>;

var<workgroup> total: atomic<u32>;

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) thread: u32) {
    if thread == 0u {
        atomicStore(&total, 0u);
    }
    workgroupBarrier();
    var sums = vec4(0u);
    let first = group.x * 256u * p.span + thread;
    for (var vector = first; vector < min((p.k + 3u) / 4u, first + 256u * p.span); vector += 256u) {
        let positions = 4u * vector + vec4(0u, 1u, 2u, 3u);
        var bits = words[vector] ^ (positions * 0x9e3779b9u);
        bits = (bits ^ (bits >> vec4(16u))) * 0x85ebca6bu;
        sums += select(vec4(0u), bits ^ (bits >> vec4(13u)), positions < vec4(p.k));
    }
    atomicAdd(&total, sums.x + sums.y + sums.z + sums.w);
    workgroupBarrier();
    if thread == 0u {
        atomicAdd(&out[p.out.offset], atomicLoad(&total));
    }
}
