//! Reading ahead, for a transaction that looks up thousands of neighbouring keys one by one.
//!
//! Copying a large folder would otherwise hold the write lock for several round trips a file.

use std::collections::BTreeMap;

use crate::store::Table;

/// The rows that one read ahead fetches.
pub(super) const WINDOW_ROWS: usize = 256;

/// Each look-up in a table earns one credit, and a read ahead costs this many. So it goes on while it
/// saves look-ups, and stays rare where keys are scattered.
const PRICE: u32 = 64;
const MAX_CREDIT: u32 = 4 * PRICE;

/// At this size, all windows are dropped.
const MAX_BYTES: usize = 16 << 20;

pub(super) type Rows = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Default)]
pub(super) struct Ahead {
    /// By its lowest key: the key above a window, and all the rows in it.
    windows: BTreeMap<Vec<u8>, (Vec<u8>, Rows)>,
    bytes: usize,
    credit: [u32; Table::ALL.len()],
}

impl Ahead {
    /// The first `limit` rows from `low` up to `high`, if a window answers that.
    pub(super) fn find(&mut self, table: Table, low: &[u8], high: &[u8], limit: usize) -> Option<Rows> {
        let credit = &mut self.credit[table as usize];
        *credit = MAX_CREDIT.min(*credit + 1);
        let (_, (end, rows)) = self.windows.range(..=low.to_vec()).next_back()?;
        let from_low = &rows[rows.partition_point(|(key, _)| key.as_slice() < low)..];
        let found: Rows =
            from_low.iter().take_while(|(key, _)| key.as_slice() < high).take(limit).cloned().collect();
        (found.len() == limit || high <= end.as_slice()).then_some(found)
    }

    /// Whether to fetch a window now. Bodies are too large to fetch on a guess.
    pub(super) fn buy(&mut self, table: Table) -> bool {
        let credit = &mut self.credit[table as usize];
        table != Table::Bodies && credit.checked_sub(PRICE).map(|left| *credit = left).is_some()
    }

    pub(super) fn add(&mut self, low: Vec<u8>, end: Vec<u8>, rows: Rows) {
        if self.bytes > MAX_BYTES {
            self.clear();
        }
        self.bytes += low.len() + rows.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
        self.windows.insert(low, (end, rows));
    }

    pub(super) fn clear(&mut self) {
        (self.windows, self.bytes) = Default::default();
    }
}
