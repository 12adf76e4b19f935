#!/bin/sh
# Runs the examples against a scratch service. CHRONOLOC names the program, and PYTHON an
# interpreter that has the websockets package.
set -eu

examples=$(dirname "$0")
chronoloc=${CHRONOLOC:-chronoloc}
scratch=$(mktemp -d)
export CHRONOLOC_TOKEN=example-token

"$chronoloc" serve --listen 127.0.0.1:0 --database "$scratch/example.db" 2>"$scratch/log" &
service=$!
trap 'kill "$service" && wait "$service"; rm -rf "$scratch"' EXIT
"$chronoloc" simulate >"$scratch/rounds.jsonl"

until address=$(grep -o 'http://[0-9.:]*' "$scratch/log"); do
    kill -0 "$service" || { cat "$scratch/log" >&2; exit 1; }
    sleep 0.1
done

"$examples/curl.sh" "$scratch/rounds.jsonl" "$address"
"${PYTHON:-python3}" "$examples/subscribe.py" --count 1 \
    "ws://${address#http://}/v1/networks/example/stream"
