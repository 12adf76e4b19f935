-- Never edit a released migration: databases hold its checksum. Add a file instead.

-- What the network's rounds have ever held, as a sum: 1 messages, 2 ranges, 4 positions. An export
-- as CSV must know its columns before it has read the rounds.
ALTER TABLE networks ADD COLUMN contents INTEGER NOT NULL DEFAULT 0;
UPDATE networks SET contents = 1 WHERE EXISTS (SELECT 1 FROM rounds WHERE network = networks.id);

-- A row holds every moving node and body at one round.
CREATE TABLE tracks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    network INTEGER NOT NULL,
    -- 'batch' rows are smoothed, and the next batch over their time replaces them.
    kind TEXT NOT NULL CHECK (kind IN ('live', 'batch')),
    time_us INTEGER NOT NULL,
    stored_s INTEGER NOT NULL,
    -- See service/src/store/track_codec.rs.
    body BLOB NOT NULL
) STRICT;

CREATE INDEX tracks_in_order ON tracks (network, id);
CREATE INDEX tracks_by_time ON tracks (network, kind, time_us);
