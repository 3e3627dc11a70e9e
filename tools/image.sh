#!/usr/bin/env bash
# Builds the image `mwncast`: on the public Python images if they can be had, and otherwise on local ones.
# TESTBED_BASE and TESTBED_BUILDER name others. Prints the two that it used, as settings for Compose.
set -euo pipefail
cd "$(dirname "$0")/.."

have() { docker image inspect "$1" >/dev/null 2>&1; }
obtain() { have "$1" || docker pull --quiet "$1" >/dev/null 2>&1; }
default() { sed -n "s/^ARG $1=//p" Dockerfile; }

base=${TESTBED_BASE:-$(default BASE)}
builder=${TESTBED_BUILDER:-$(default BUILDER)}
# Local images that are there already show that this machine cannot pull, so it is not asked again.
if [ -z "${TESTBED_BASE:-}" ] && { have mwncast-base || ! { obtain "$base" && obtain "$builder"; }; }; then
    base=mwncast-base
fi
options=()
if [ "$base" = mwncast-base ]; then
    tools/local-base.sh >&2
    builder=mwncast-builder
    options=(--network none)
fi

echo "image: building mwncast on $base" >&2
log=$(mktemp)
trap 'rm -f "$log"' EXIT
docker build ${options[@]+"${options[@]}"} --force-rm --build-arg "BASE=$base" --build-arg "BUILDER=$builder" \
    --tag mwncast . >"$log" 2>&1 || { cat "$log" >&2 && exit 1; }
printf '%s\n' "TESTBED_BASE=$base" "TESTBED_BUILDER=$builder"
