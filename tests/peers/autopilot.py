"""Plays an autopilot's part with pymavlink, and prints what it receives as JSON Lines.

Usage: autopilot.py udp|serial px4|ardupilot ORIGIN_ERROR_E7
"""

import json
import math
import os
import select
import socket
import sys
import time
import tty

from pymavlink.dialects.v20 import common

wire, kind, origin_error = sys.argv[1:]


class Udp:
    def __init__(self):
        self.source = socket.socket(type=socket.SOCK_DGRAM)
        self.source.bind(("127.0.0.1", 0))
        self.address = "{}:{}".format(*self.source.getsockname())
        self.relay = None

    def read(self):
        data, self.relay = self.source.recvfrom(2048)
        return data

    def write(self, data):
        if self.relay:
            self.source.sendto(data, self.relay)


class Serial:
    def __init__(self):
        self.source, port = os.openpty()
        tty.setraw(port)
        self.address = os.ttyname(port)

    def read(self):
        return os.read(self.source, 2048)

    def write(self, data):
        # Noise that looks like the start of a frame, and a frame in two pieces.
        os.write(self.source, b"\x00\xfd\x01" + data[:7])
        time.sleep(0.005)
        os.write(self.source, data[7:])


def plain(value):
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and math.isnan(value) else value


link = Udp() if wire == "udp" else Serial()
mav = common.MAVLink(link, srcSystem=7, srcComponent=1)
autopilot = {
    "px4": common.MAV_AUTOPILOT_PX4,
    "ardupilot": common.MAV_AUTOPILOT_ARDUPILOTMEGA,
}[kind]
print("ready at", link.address, flush=True)
asked = origins = 0
while True:
    select.select([link.source], [], [])
    for message in mav.parse_buffer(link.read()) or []:
        fields = {key: plain(value) for key, value in message.to_dict().items()}
        sender = [message.get_srcSystem(), message.get_srcComponent()]
        print(json.dumps({**fields, "kind": message.get_type(), "from": sender}))
        sys.stdout.flush()
        if message.get_type() == "HEARTBEAT":
            mav.heartbeat_send(common.MAV_TYPE_QUADROTOR, autopilot, 0, 0, 0)
            asked += 1
            mav.timesync_send(0, asked)
            # An answer to someone else, which must get none.
            mav.timesync_send(5, -1)
        elif message.get_type() == "SET_GPS_GLOBAL_ORIGIN":
            origins += 1
            # The first is lost.
            if origins > 1:
                latitude = message.latitude + int(origin_error)
                mav.gps_global_origin_send(
                    latitude, message.longitude, message.altitude
                )
