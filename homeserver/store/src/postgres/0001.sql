-- One row. Locking this table is taking the turn to write.
CREATE TABLE keystead_server (
    public_key text NOT NULL,
    deployment text NOT NULL
);

-- Every table of the store: a key is the table's name, a slash and the row's key. No collation applies to bytea.
CREATE TABLE keystead_rows (
    key bytea PRIMARY KEY,
    value bytea NOT NULL
) WITH (fillfactor = 90, autovacuum_vacuum_scale_factor = 0.02);
ALTER TABLE keystead_rows ALTER value SET STORAGE EXTERNAL;

-- The latest commits, from which nodes learn what to forget and whom to wake. NULL means everything.
CREATE TABLE keystead_commits (
    number bigint PRIMARY KEY,
    stamp bigint NOT NULL,
    changed bytea,
    topics bytea
);
ALTER TABLE keystead_commits ALTER changed SET STORAGE EXTERNAL, ALTER topics SET STORAGE EXTERNAL;
INSERT INTO keystead_commits (number, stamp) VALUES (0, (random() * 2 ^ 62)::bigint);
