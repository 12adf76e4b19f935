"""Prints the /tf_static that Cyclone DDS gets as a late subscriber, in ROS_DOMAIN_ID."""

import json
import os
from dataclasses import dataclass

from cyclonedds.core import Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.idl import IdlStruct, types
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from ros_json import frames_json


@dataclass
class Header(IdlStruct):
    sec: types.int32
    nanosec: types.uint32
    frame_id: str


@dataclass
class Vector3(IdlStruct):
    x: float
    y: float
    z: float


@dataclass
class Quaternion(IdlStruct):
    x: float
    y: float
    z: float
    w: float


@dataclass
class Transform(IdlStruct):
    translation: Vector3
    rotation: Quaternion


@dataclass
class TransformStamped(IdlStruct):
    header: Header
    child_frame_id: str
    transform: Transform


@dataclass
class TFMessage(IdlStruct, typename="tf2_msgs::msg::dds_::TFMessage_"):
    transforms: types.sequence[TransformStamped]


participant = DomainParticipant(int(os.environ["ROS_DOMAIN_ID"]))
qos = Qos(Policy.Reliability.Reliable(0), Policy.Durability.TransientLocal)
reader = DataReader(participant, Topic(participant, "rt/tf_static", TFMessage), qos)
for message in reader.take_iter():
    print(json.dumps(frames_json(message)), flush=True)
