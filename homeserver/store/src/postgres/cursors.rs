//! Giving out cursors, and knowing which of them may still commit.
//!
//! Cursors come from a sequence. Before a transaction draws any, it takes a shared advisory lock whose
//! key is the sequence's last value. That lock keeps nobody waiting: it only shows in `pg_locks` until the
//! transaction has ended. So the lowest such key is below every cursor that may still commit.

use tokio_postgres::{Client, Statement};

use crate::tables::Result;

/// A key has room for the sequence's id and the low 32 bits of its value.
pub(super) const DRAW: &str = "
    SELECT last_value, ARRAY(SELECT nextval('keystead_cursors') FROM generate_series(1, $1::int8) WHERE mark IS NOT NULL)
    FROM (
        SELECT last_value,
            pg_advisory_xact_lock_shared('keystead_cursors'::regclass::oid::int4, last_value::bit(32)::int4)::text AS mark
        FROM keystead_cursors OFFSET 0
    ) AS marked";

pub(super) const LAST: &str = "SELECT last_value FROM keystead_cursors";

pub(super) const MARKS: &str = "
    SELECT objid FROM pg_locks
    WHERE locktype = 'advisory' AND objsubid = 2 AND classid = 'keystead_cursors'::regclass
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";

pub(super) const SKIP: &str =
    "SELECT setval('keystead_cursors', greatest($1, last_value)) FROM keystead_cursors";

/// Draws `count` cursors with [`DRAW`]. Returns the last one before them, and them.
pub(super) async fn draw(client: &Client, statement: &Statement, count: usize) -> Result<(u64, Vec<u64>)> {
    let row = client.query_one(statement, &[&(count as i64)]).await?;
    let drawn: Vec<i64> = row.try_get(1)?;
    Ok((row.try_get::<_, i64>(0)? as u64, drawn.into_iter().map(|cursor| cursor as u64).collect()))
}

/// Asks [`LAST`].
pub(super) async fn last(client: &Client, statement: &Statement) -> Result<u64> {
    Ok(client.query_one(statement, &[]).await?.try_get::<_, i64>(0)? as u64)
}

/// Asks [`LAST`] and then [`MARKS`]. Every cursor up to the one returned is in any snapshot that is taken
/// afterwards, or never will be.
pub(super) async fn settled(client: &Client, [last_value, marks]: &[Statement; 2]) -> Result<u64> {
    let (last, marks) =
        tokio::try_join!(biased; last(client, last_value), async { Ok(client.query(marks, &[]).await?) })?;
    let marks: Vec<u32> = marks.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?;
    Ok(lowest(last, &marks))
}

/// The lowest of `last` and the cursors near it whose low bits are `marks`.
fn lowest(last: u64, marks: &[u32]) -> u64 {
    let behind = marks.iter().map(|mark| (last as u32).wrapping_sub(*mark) as i32).fold(0, i32::max);
    last.saturating_sub(behind as u64)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mark_is_read_as_the_nearest_cursor_with_those_low_bits() {
        let wrap = 1 << 32;
        for (last, marks, settled) in [
            (7, &[][..], 7),
            (7, &[9], 7),
            (7, &[9, 0, 5], 0),
            (wrap + 1, &[u32::MAX, 1], wrap - 1),
            (wrap - 1, &[2], wrap - 1),
        ] {
            assert_eq!(super::lowest(last, marks), settled, "{last} {marks:?}");
        }
    }
}
