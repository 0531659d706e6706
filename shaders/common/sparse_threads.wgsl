// How a workgroup of 256 shares out sparse rows. Neighbouring threads take one entry for `width`
// neighbouring units, so that it is read once for all of them. `span` such teams share a row, so that
// none loops for long.

struct Seat {
    unit: u32,
    // The team among those of its row, and the row among the workgroup's `rows`. Spare threads get a row
    // past those.
    lane: u32,
    row: u32,
    rows: u32,
    // The workgroup among those that have its units.
    block: u32,
}

fn seat_of(group: u32, thread: u32) -> Seat {
    let across = (p.n + p.width - 1u) / p.width;
    let team = thread / p.width;
    let unit = group % across * p.width + thread % p.width;
    return Seat(unit, team % p.span, team / p.span, 256u / (p.width * p.span), group / across);
}
