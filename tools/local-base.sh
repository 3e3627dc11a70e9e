#!/usr/bin/env bash
# Makes stand-ins for the Dockerfile's two public images, for a machine that cannot reach a registry:
#   mwncast-base     Debian with Python
#   mwncast-builder  the same with a compiler, and with wheels of everything that pip will ask for
# Needs root, pip, and debootstrap or apt. MIRROR names a Debian mirror. An image that is up to date is kept.
set -euo pipefail
cd "$(dirname "$0")/.."

SUITE=bookworm
SUITE_PYTHON=3.11
PYTHON=${PYTHON:-python3}

fail() {
    echo "local-base: $*" >&2
    exit 1
}

# An image carries a digest of what it was made from.
digest() { sha256sum | cut -c1-16; }
current() { [ "$(docker image inspect -f '{{index .Config.Labels "mwncast.recipe"}}' "$1" 2>/dev/null)" = "$2" ]; }

# Unpacked for this run alone: nothing is installed on the host.
borrow_debootstrap() {
    local apt=(apt-get -qq -o "Dir::State::Lists=$scratch/apt/lists" -o "Dir::Cache=$scratch/apt")
    mkdir -p "$scratch/apt/lists/partial"
    # One source that cannot be reached fails the update, though the others may do.
    (cd "$scratch/apt" && { "${apt[@]}" update || true; } && "${apt[@]}" download debootstrap &&
        dpkg-deb --extract debootstrap_*.deb root) >/dev/null 2>&1 || fail "install debootstrap first"
    export DEBOOTSTRAP_DIR=$scratch/apt/root/usr/share/debootstrap PATH=$PATH:$scratch/apt/root/usr/sbin
}

bootstrap() {
    local image=$1 packages=$2 root=$scratch/$1 recipe
    recipe=$(echo "$SUITE $packages" | digest)
    current "$image" "$recipe" && return
    [ "$(id -u)" = 0 ] || fail "debootstrap needs root: run 'sudo tools/local-base.sh' once"
    command -v debootstrap >/dev/null || borrow_debootstrap
    echo "local-base: making $image, which takes a few minutes" >&2
    mkdir -p "$scratch/packages"
    debootstrap --variant=minbase --include="$packages" --cache-dir="$scratch/packages" \
        "$SUITE" "$root" ${MIRROR:+"$MIRROR"} >"$scratch/log" 2>&1 ||
        fail "debootstrap failed: $(tail -n 5 "$scratch/log")"
    # Nothing that tells of this host or its mirror goes in.
    tar -C "$root" --create --numeric-owner --one-file-system \
        --exclude='./var/cache/apt/*' --exclude='./var/lib/apt/lists/*' --exclude='./var/log/*' \
        --exclude=./etc/apt/sources.list --exclude=./etc/resolv.conf --exclude=./etc/hostname \
        --exclude='./usr/share/doc/*' --exclude='./usr/share/man/*' --exclude='./usr/share/locale/*' . |
        docker import --change "LABEL mwncast.recipe=$recipe" --change 'ENV LANG=C.UTF-8' \
            --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin' - "$image" >/dev/null
}

add_wheels() {
    local context=$scratch/wheels platforms=() recipe tag
    mkdir "$context"
    { "$PYTHON" tools/image_requirements.py --build && "$PYTHON" tools/image_requirements.py; } >"$scratch/wanted"
    recipe=$(docker image inspect -f '{{.Id}}' mwncast-compiler | cat - "$scratch/wanted" | digest)
    current mwncast-builder "$recipe" && return
    echo "local-base: fetching wheels" >&2
    for tag in 2014 _2_{17..36}; do
        platforms+=(--platform "manylinux${tag}_$(uname -m)")
    done
    "$PYTHON" -m pip download --quiet --disable-pip-version-check --only-binary :all: "${platforms[@]}" \
        --python-version "$SUITE_PYTHON" --dest "$context" --requirement "$scratch/wanted"
    printf '%s\n' 'FROM mwncast-compiler' 'COPY *.whl /wheels/' 'ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels' \
        "LABEL mwncast.recipe=$recipe" >"$context/Dockerfile"
    docker build --quiet --network none --tag mwncast-builder "$context" >"$scratch/log" 2>&1 ||
        fail "cannot add the wheels: $(tail -n 5 "$scratch/log")"
}

scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT

bootstrap mwncast-base python3
bootstrap mwncast-compiler python3,python3-pip,python3-venv,libpython3-dev,gcc,libc6-dev
add_wheels
