-- Never edit a released migration: databases hold its checksum. Add a file instead.

CREATE TABLE floor_plans (
    network BIGINT PRIMARY KEY,
    placement TEXT NOT NULL,
    picture BYTEA NOT NULL
);
