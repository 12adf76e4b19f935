"""Prints what rclpy receives on the given pose topics and on /diagnostics, as JSON Lines."""

import json
import sys

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import qos_profile_sensor_data
from ros_json import pose_json


def show(**fields):
    print(json.dumps(fields), flush=True)


def show_health(array):
    for status in array.status:
        values = {pair.key: pair.value for pair in status.values}
        level = ord(status.level)
        show(kind="health", id=status.hardware_id, level=level, **values)


rclpy.init()
node = rclpy.create_node("listener")
node.create_subscription(DiagnosticArray, "/diagnostics", show_health, 100)
# The first topic is read reliably, and the others with best effort.
for index, topic in enumerate(sys.argv[1:]):
    node.create_subscription(
        PoseWithCovarianceStamped,
        topic,
        lambda message, topic=topic: show(**pose_json(topic, message)),
        qos_profile_sensor_data if index else 100,
    )
node.create_timer(
    0.5, lambda: show(kind="nodes", names=node.get_node_names_and_namespaces())
)
rclpy.spin(node)
