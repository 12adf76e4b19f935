-- Never edit a released migration: databases hold its checksum. Add a file instead.

CREATE TABLE networks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    -- NULL once deleted, while its rounds and estimates are cleared in the background.
    name TEXT UNIQUE,
    -- JSON.
    description TEXT NOT NULL,
    -- Counts changes of the description.
    revision INTEGER NOT NULL DEFAULT 0,
    -- Rounds 1 to this were removed by retention.
    expired_rounds INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE rounds (
    -- network * 2^40 + the round's number, so that a network's rounds lie together and in order
    -- with no index of their own.
    id INTEGER PRIMARY KEY,
    network INTEGER NOT NULL,
    -- The round's own time in Unix microseconds, or the least integer if it has none.
    time_us INTEGER NOT NULL,
    -- 128 bits that do not depend on the order of messages or receptions.
    digest BLOB NOT NULL,
    -- When the service stored it, in Unix seconds.
    stored_s INTEGER NOT NULL,
    -- See service/src/store/codec.rs.
    body BLOB NOT NULL
) STRICT;

-- Time comes before the digest so that new rounds touch the same few pages however long the
-- history is.
CREATE UNIQUE INDEX rounds_by_time ON rounds (network, time_us, digest);

CREATE TABLE estimates (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    network INTEGER NOT NULL,
    time_us INTEGER NOT NULL,
    stored_s INTEGER NOT NULL,
    kind TEXT NOT NULL CHECK (kind IN ('live', 'batch')),
    -- The revision of the description that it was made under.
    revision INTEGER NOT NULL,
    -- Whether it was the network's latest estimate when it was made.
    published INTEGER NOT NULL,
    -- JSON, compressed with zlib.
    body BLOB NOT NULL
) STRICT;

CREATE INDEX estimates_in_order ON estimates (network, id);
CREATE INDEX estimates_by_time ON estimates (network, time_us);
