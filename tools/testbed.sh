#!/usr/bin/env bash
# What `make testbed` runs: builds the image, then sends a file through the paper's example in containers,
# once with docker-compose.yml and once with `testbed run --engine docker`. Fails unless every copy is right.
# With --if-available, a machine where no Docker engine answers is no failure.
set -euo pipefail
cd "$(dirname "$0")/.."

export PYTHON=${PYTHON:-$PWD/.venv/bin/python}
RECEIVERS=(r1 r2 r3)

fail() {
    echo "testbed: $*" >&2
    exit 1
}

if ! docker version >/dev/null 2>&1; then
    [ "${1:-}" = --if-available ] || fail "no Docker engine answers; 'make demo' needs none"
    echo "testbed: skipped, because no Docker engine answers"
    exit 0
fi
if [ -n "${COMPOSE:-}" ]; then
    read -ra compose <<<"$COMPOSE"
elif docker compose version >/dev/null 2>&1; then
    compose=(docker compose)
elif command -v docker-compose >/dev/null; then
    compose=(docker-compose)
else
    fail "neither 'docker compose' nor docker-compose is installed"
fi
compose+=(--file docker-compose.yml --project-name "mwncast-check-$$")

images=$(tools/image.sh)
while read -r setting; do export "${setting?}"; done <<<"$images"

work=$PWD/build/testbed
rm -rf "$work"
mkdir -p "$work"
export TESTBED_SEND=$work/random.bin TESTBED_OUT=$work/compose
printf -v TESTBED_SUBNET 'fd6d:%x:%x::/64' $RANDOM $RANDOM
export TESTBED_SUBNET
head -c 5000000 /dev/urandom >"$TESTBED_SEND"

# The testbed has checked these itself. This check shares no code with it.
compare() {
    for node in "${RECEIVERS[@]}"; do
        cmp "$TESTBED_SEND" "$1/$node/random.bin" || fail "$node has no right copy in $1"
    done
}

trap '"${compose[@]}" down --volumes --timeout 5 >/dev/null 2>&1' EXIT
"${compose[@]}" up --exit-code-from testbed || fail "the Compose run failed"
compare "$work/compose"

"$PYTHON" -c 'import sys
from mwncast_node.planning import example, files
files.save_topology(example.paper_example(), sys.argv[1])' "$work/paper.csv"
"$PYTHON" -m mwncast_node testbed run "$work/paper.csv" "$TESTBED_SEND" --out "$work/docker" \
    --engine docker --image mwncast
compare "$work/docker"

echo "testbed: every copy is right, on $TESTBED_BASE; the reports are under build/testbed"
