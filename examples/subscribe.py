"""Print positions as a Chronoloc service estimates them.

    pip install 'websockets>=13'
    python3 examples/subscribe.py ws://127.0.0.1:8080/v1/networks/demo/stream

Set CHRONOLOC_TOKEN if the service has a token.
"""

import argparse
import itertools
import json
import os
from typing import Any

from websockets.sync.client import connect


def show(estimate: dict[str, Any]) -> None:
    """Print a line for each node, and the warnings."""
    print(f"round {estimate['last_round']}")
    for node in estimate["nodes"]:
        if node["position"] is None:
            print(f"  {node['id']} unlocatable: {node.get('reason')}")
        else:
            place = ", ".join(f"{metres:.2f}" for metres in node["position"])
            print(f"  {node['id']} {node['status']} at ({place}) m")
    for warning in estimate["warnings"]:
        print(f"  warning: {warning['message']}")


def main() -> None:
    """Follow one network's stream."""
    parser = argparse.ArgumentParser(description="Print live positions.")
    parser.add_argument("url", help="ws://HOST:PORT/v1/networks/NAME/stream")
    parser.add_argument("--count", type=int, help="stop after this many estimates")
    args = parser.parse_args()

    token = os.environ.get("CHRONOLOC_TOKEN")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    with connect(args.url, additional_headers=headers, max_size=None) as socket:
        messages = (json.loads(text) for text in socket)
        estimates = (m["estimate"] for m in messages if m["type"] == "estimate")
        for estimate in itertools.islice(estimates, args.count):
            show(estimate)


if __name__ == "__main__":
    main()
