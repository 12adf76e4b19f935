-- Never edit a released migration: databases hold its checksum. Add a file instead.

CREATE TABLE fence_events (
    network INTEGER NOT NULL,
    -- Counts the network's events from 1.
    id INTEGER NOT NULL,
    time_us INTEGER NOT NULL,
    stored_s INTEGER NOT NULL,
    -- JSON.
    body BLOB NOT NULL,
    PRIMARY KEY (network, id)
) STRICT;

CREATE INDEX fence_events_by_time ON fence_events (network, time_us, id);

-- The next two change in the transaction that stores the events, and outlast retention.

-- Who is inside which fence now.
CREATE TABLE fence_presence (
    network INTEGER NOT NULL,
    fence TEXT NOT NULL,
    -- The node's id as JSON, since an id may hold any character.
    provider TEXT NOT NULL,
    PRIMARY KEY (network, fence, provider)
) STRICT;

-- The network's newest event, and the round that it came from.
CREATE TABLE fence_progress (
    network INTEGER NOT NULL PRIMARY KEY,
    last_event INTEGER NOT NULL,
    last_round INTEGER NOT NULL
) STRICT;
