-- Never edit a released migration: databases hold its checksum. Add a file instead.

-- Each bridge's last report, so that a dead bridge is still missed after a restart.
CREATE TABLE bridges (
    network INTEGER NOT NULL,
    name TEXT NOT NULL,
    -- When the report came, in Unix microseconds.
    seen_us INTEGER NOT NULL,
    -- JSON.
    health TEXT NOT NULL,
    PRIMARY KEY (network, name)
) STRICT;

-- What an MQTT broker may retain of ours. A row outlasts its network until the broker has cleared
-- the topic.
CREATE TABLE topics (
    network_name TEXT NOT NULL,
    topic TEXT NOT NULL,
    PRIMARY KEY (network_name, topic)
) STRICT;
