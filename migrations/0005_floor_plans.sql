-- Never edit a released migration: databases hold its checksum. Add a file instead.

CREATE TABLE floor_plans (
    network INTEGER PRIMARY KEY,
    -- JSON: where the picture lies on the map.
    placement TEXT NOT NULL,
    -- The PNG or JPEG file.
    picture BLOB NOT NULL
) STRICT;
