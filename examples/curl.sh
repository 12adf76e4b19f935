#!/bin/sh
# Describes a network, uploads a recording, and prints the newest positions.
#
#   examples/curl.sh rounds.jsonl [http://127.0.0.1:8080]
#
# Set CHRONOLOC_TOKEN if the service has a token.
set -eu

network="${2:-http://127.0.0.1:8080}/v1/networks/example"

api() {
    curl --silent --show-error --fail-with-body \
        --header "Authorization: Bearer ${CHRONOLOC_TOKEN:-}" "$@"
    echo
}

api --request PUT --json '{"dimensions": 3}' "$network"
api --header 'Content-Type: application/x-ndjson' --data-binary "@$1" "$network/rounds"
api "$network/locations"
