"""Prints what independent libraries make of a file or of offsets, as JSON Lines.

Usage: read_files.py mcap|rosbags|yaml FILE, or read_files.py pyproj JSON
"""

import json
import sys
from pathlib import Path

from ros_json import frames_json, pose_json


def ros_json(topic, message):
    return frames_json(message) if topic == "/tf_static" else pose_json(topic, message)


def with_mcap(path):
    """Decodes by the file's own schemas, through its index, as Foxglove does."""
    from mcap.reader import make_reader
    from mcap_ros2.decoder import DecoderFactory

    with open(path, "rb") as file:
        reader = make_reader(
            file, validate_crcs=True, decoder_factories=[DecoderFactory()]
        )
        assert reader.get_header().profile == "ros2"
        assert reader.get_summary().chunk_indexes
        for _, channel, _, message in reader.iter_decoded_messages():
            yield ros_json(channel.topic, message)


def with_rosbags(path):
    """Decodes by ROS's own definitions, as `ros2 bag` does."""
    from rosbags.rosbag2 import Reader
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS2_JAZZY)
    with Reader(Path(path)) as reader:
        for connection, _, data in reader.messages():
            message = store.deserialize_cdr(data, connection.msgtype)
            yield ros_json(connection.topic, message)


def with_yaml(path):
    import yaml

    for number, place in yaml.safe_load(Path(path).read_text()).items():
        yield {"id": number, "position": [place[axis] for axis in "xyz"]}


def with_pyproj(text):
    """Takes an origin and places on Earth to metres east, north and up."""
    from pyproj import Transformer

    for (lat_0, lon_0, h_0), (lat, lon, h) in json.loads(text):
        local = Transformer.from_pipeline(
            "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric "
            f"+ellps=WGS84 +lat_0={lat_0} +lon_0={lon_0} +h_0={h_0}"
        )
        yield {"enu": local.transform(lon, lat, h)}


for line in globals()[f"with_{sys.argv[1]}"](sys.argv[2]):
    print(json.dumps(line))
