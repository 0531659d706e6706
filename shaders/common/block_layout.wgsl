// The blocks of CG's preconditioner: for each of m units, a matrix on `k` of its `span` columns. The list
// has those columns, and one more for each unit.
//
// A block is a lower triangle, with its rows padded to vectors of four. Some more rows follow it.

// The sums of the columns, and then that of the curvatures.
const SUMS = 0u;
// What scales the block to a diagonal of ones.
const SCALES = 1u;
// A vector to solve with, and what the first of the two triangles makes of it.
const GATHERED = 2u;
const HALFWAY = 3u;
// PANEL rows for the factorisation.
const PANEL_ROWS = 4u;

fn element(unit: u32, row: u32, column: u32) -> u32 {
    return (unit * (p.k + PANEL_ROWS + PANEL) + row) * ((p.k + 4u) / 4u * 4u) + column;
}

fn extra(unit: u32, row: u32, column: u32) -> u32 {
    return element(unit, p.k + row, column);
}

// The place among all parameters of one of a block's columns.
fn parameter(unit: u32, column: u32) -> u32 {
    return unit * p.span + list[unit * (p.k + 1u) + column];
}
