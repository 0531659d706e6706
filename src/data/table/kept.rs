//! Which rows are kept. Usually all are, and that costs nothing.

#[derive(Clone, Debug)]
pub(crate) struct Kept {
    rows: usize,
    /// Empty until a row is left out.
    flags: Vec<bool>,
    left_out: usize,
}

impl Kept {
    pub fn all(rows: usize) -> Self {
        Self { rows, flags: Vec::new(), left_out: 0 }
    }

    pub fn none(rows: usize) -> Self {
        Self { rows, flags: vec![false; rows], left_out: rows }
    }

    pub fn count(&self) -> usize {
        self.rows - self.left_out
    }

    pub fn is_all(&self) -> bool {
        self.left_out == 0
    }

    pub fn has(&self, row: usize) -> bool {
        self.is_all() || self.flags[row]
    }

    /// The same for a range of the rows, if there are so many.
    #[cfg(feature = "io")]
    pub fn part(&self, rows: std::ops::Range<usize>) -> Option<Self> {
        (rows.end <= self.rows).then_some(())?;
        let mut part = Self::all(rows.len());
        rows.enumerate().filter(|&(_, row)| !self.has(row)).for_each(|(at, _)| part.leave_out(at));
        Some(part)
    }

    pub fn leave_out(&mut self, row: usize) {
        self.flags.resize(self.rows, true);
        self.left_out += usize::from(std::mem::replace(&mut self.flags[row], false));
    }

    /// Keeps the rows, of `width` items each, that are to be kept.
    pub fn retain<T>(&self, items: &mut Vec<T>, width: usize) {
        if !self.is_all() {
            let mut flags = self.flags.iter().flat_map(|&keep| std::iter::repeat_n(keep, width));
            items.retain(|_| flags.next() == Some(true));
        }
    }
}
