// Copies those of the listed rows that lie in this chunk to their positions in a new one. A thread takes
// one of a row's n words: of its dense values if `mode` is 0, and else of its target, weight and offset.
// A vector of four values has `k` words.

@group(0) @binding(2) var<storage, read> value_words: array<u32>;
@group(0) @binding(8) var<storage, read_write> out: array<u32>;

@compute @workgroup_size(256)
fn main(
    @builtin(workgroup_id) group: vec3<u32>,
    @builtin(num_workgroups) groups: vec3<u32>,
    @builtin(local_invocation_index) thread: u32,
) {
    let element = group_index(group, groups) * 256u + thread;
    let position = element / p.n;
    let word = element % p.n;
    if position >= p.count {
        return;
    }
    // A row before the chunk wraps round to a large number.
    let row = row_at(position);
    if row >= p.chunk_rows {
        return;
    }
    if p.mode == 0u {
        let within = word / p.k * TILE * p.k + word % p.k;
        out[row_start(position, p.n / p.k) * p.k + within] = value_words[row_start(row, p.n / p.k) * p.k + within];
    } else {
        out[word * p.count + position] = bitcast<u32>(targets[word * p.chunk_rows + row]);
    }
}
