"""What the relay adds to a fix's age, and its memory with a live and a frozen peer.

Usage: relay.py CHRONOLOC CHRONOLOC_RELAY

It plays the service's stream and the peer, so that one clock times both ends. The figures
include its own sending and receiving. It needs websockets and cyclonedds, and runs itself
in a network namespace that has only loopback.
"""

import json
import multiprocessing
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cyclonedds import core, domain, idl, sub, topic, util
from cyclonedds.idl import types
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

NODES, TAGS = 12, 4
TIMED, TIMED_HZ = 3000, 200
FLOOD, FLOOD_HZ = 6000, 400
STREAM_PORT, PEER_PORT = 8080, 14550
PATIENCE_S = 60


def confine():
    if "CONFINED_TEST" not in os.environ:
        os.environ["CONFINED_TEST"] = "1"
        flags = "-n" if os.geteuid() == 0 else "-rn"
        script = 'ip link set lo up && exec "$@"'
        command = ["sh", "-c", script, "sh", sys.executable, *sys.argv]
        os.execvp("unshare", ["unshare", flags, *command])
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    assert all(route.startswith("lo\t") for route in routes)


def stream_message(chronoloc):
    """A real estimate with all its links, of which the last nodes are called tags."""
    simulate = [chronoloc, "simulate", "--nodes", str(NODES), "--rounds", "20"]
    rounds = subprocess.check_output(simulate, stderr=subprocess.DEVNULL)
    solve = [chronoloc, "solve", "-", "--json"]
    estimate = json.loads(subprocess.check_output(solve, input=rounds))
    origin = {"latitude_deg": -33.4, "longitude_deg": -70.6, "altitude_m": 550}
    estimate["geo"] = {"reference": {"origin": origin, "bearing_deg": 30}}
    estimate.update(time="NOW", frame="anchored")
    for index, node in enumerate(estimate["nodes"]):
        is_tag = index >= NODES - TAGS
        node.update(mobile=is_tag, anchor=not is_tag, velocity=[0, 0, 0])
    text = json.dumps({"type": "estimate", "estimate": estimate}, separators=",:")
    return text, estimate["nodes"][-1]["id"]


class Mavlink:
    def __init__(self, tag):
        self.flags = ["--node", tag, "--to", f"127.0.0.1:{PEER_PORT}"]
        self.flags += ["--autopilot", "px4"]
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", PEER_PORT))

    def attach(self):
        self.socket.settimeout(1)

    def wait_for_fix(self):
        vision_position_estimate = 102
        while self.socket.recv(2048)[7] != vision_position_estimate:
            pass
        return time.perf_counter()

    def freeze(self):
        """Nothing reads the socket from now on."""


class Nmea(Mavlink):
    def __init__(self, tag):
        self.flags = ["--node", tag, "--listen", f"127.0.0.1:{PEER_PORT}"]

    def attach(self):
        self.socket = socket.create_connection(("127.0.0.1", PEER_PORT), timeout=1)

    def wait_for_fix(self):
        while b"GPGST" not in self.socket.recv(65536):
            pass
        return time.perf_counter()


@dataclass
class Pose(
    idl.IdlStruct, typename="geometry_msgs::msg::dds_::PoseWithCovarianceStamped_"
):
    sec: types.int32
    nanosec: types.uint32
    frame_id: str
    numbers: types.array[float, 43]


class Ros2:
    def __init__(self, tag):
        self.flags, self.tag, self.frozen = [], tag, None

    def attach(self):
        participant = domain.DomainParticipant(0)
        poses = topic.Topic(participant, f"rt/chronoloc/default/{self.tag}/pose", Pose)
        qos = core.Qos(core.Policy.Reliability.Reliable(0))
        self.reader = sub.DataReader(participant, poses, qos)
        self.arrival = core.ReadCondition(self.reader, core.SampleState.NotRead)
        self.waits = core.WaitSet(participant)
        self.waits.attach(self.arrival)

    def wait_for_fix(self):
        if not self.waits.wait(util.duration(seconds=1)):
            raise TimeoutError
        arrived = time.perf_counter()
        self.reader.take(10)
        return arrived

    def freeze(self):
        """A second reliable subscriber matches, and then acknowledges nothing."""
        context = multiprocessing.get_context("spawn")
        matched = context.Event()
        self.frozen = context.Process(target=subscribe, args=(self.tag, matched))
        self.frozen.start()
        assert matched.wait(PATIENCE_S)
        os.kill(self.frozen.pid, signal.SIGSTOP)


def subscribe(tag, matched):
    peer = Ros2(tag)
    peer.attach()
    while not peer.reader.get_subscription_matched_status().current_count:
        time.sleep(0.1)
    time.sleep(1)
    matched.set()
    time.sleep(10 * PATIENCE_S)


def megabytes(process, key):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split(f"{key}:")[1].split()[0]) * 1024 / 1e6


def measure(relay, connection, template, peer):
    def send():
        text = template.replace("NOW", datetime.now(UTC).isoformat())
        start = time.perf_counter()
        connection.send(text)
        return start

    def delay_ms():
        start = send()
        return (peer.wait_for_fix() - start) * 1e3

    peer.attach()
    # Until the peer is matched, and then until nothing is left over from that.
    for _ in range(PATIENCE_S):
        try:
            delay_ms()
            break
        except TimeoutError:
            pass
    delays = []
    for _ in range(TIMED):
        time.sleep(1 / TIMED_HZ)
        delays.append(delay_ms())
    delays.sort()
    sizes = [megabytes(relay, "VmRSS")]
    peer.freeze()
    for _ in range(2):
        for _ in range(FLOOD):
            time.sleep(1 / FLOOD_HZ)
            send()
        sizes.append(megabytes(relay, "VmRSS"))
    assert relay.poll() is None
    times = [f"{delays[TIMED * share // 100]:.2f} ms" for share in (50, 99)]
    return times + [f"{size:.1f} MB" for size in [*sizes, megabytes(relay, "VmHWM")]]


def main(chronoloc, program):
    template, tag = stream_message(chronoloc)
    connections = queue.Queue()

    def hold(connection):
        connections.put(connection)
        with suppress(ConnectionClosed):
            for _ in connection:
                pass

    server = serve(hold, "127.0.0.1", STREAM_PORT, compression=None)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(f"  {NODES} nodes of which {TAGS} move, {len(template)} bytes an estimate")
    print(f"  Output | Median | 99% | Memory | Frozen {FLOOD} | Twice that | Peak")
    for kind in (Mavlink, Nmea, Ros2):
        peer, name = kind(tag), kind.__name__.lower()
        command = [program, name, "--max-age", "60", *peer.flags]
        relay = subprocess.Popen(command, env={}, stderr=subprocess.DEVNULL)
        try:
            connection = connections.get(timeout=PATIENCE_S)
            print(f"  {name}", *measure(relay, connection, template, peer), sep=" | ")
        finally:
            relay.terminate()
            relay.wait()
            if getattr(peer, "frozen", None):
                peer.frozen.kill()


if __name__ == "__main__":
    confine()
    main(*sys.argv[1:])
