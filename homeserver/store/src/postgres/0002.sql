-- Waits for the commit that a node of format 1 may be making. From here on, such a node fails every request.
LOCK TABLE keystead_server IN EXCLUSIVE MODE;
DROP TABLE keystead_commits;

-- Event cursors, which go on from the counter that was a row. Its value is a LEB128 number.
CREATE SEQUENCE keystead_cursors MINVALUE 0;
WITH counter AS (DELETE FROM keystead_rows WHERE key = 'counters/events' RETURNING value)
SELECT setval('keystead_cursors', coalesce(sum((get_byte(value, place) & 127)::bigint << 7 * place), 0)::bigint)
FROM counter, generate_series(0, length(value) - 1) AS place;
