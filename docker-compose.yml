# Written by `mwncast testbed compose`. It runs from the top of an mwncast checkout, and ends by itself.
#
#   docker compose up --build                            sends a sample
#   TESTBED_SEND=./my.iso docker compose up --build      sends a file or folder of yours
#
# The verified copies, the logs and report.html are left in ./out, or in TESTBED_OUT.
# Add `--exit-code-from testbed` for a status that says whether every copy is right.

x-node: &node
  image: mwncast
  pull_policy: never
  # Runs `mwncast COMMAND` when the testbed service says so, and tells it how that ended.
  entrypoint: [mwncast, testbed, node]
  depends_on: [testbed]
  networks: [air]
  volumes: ["work:/data"]
  user: "10001:10001"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  "s":
    <<: *node
    environment: {TESTBED_NODE: "s"}
    command: [source, --name=s, --emulate=/data/run/tables/emulated.toml, --interface=eth0, '--group=ff15::7700',
      --rate=50M, --seed=0, --json, --log-json, --topology=/data/run/tables/planned.toml,
      --]

  "r1":
    <<: *node
    environment: {TESTBED_NODE: "r1"}
    command: [relay, --name=r1, --emulate=/data/run/tables/emulated.toml, --interface=eth0, '--group=ff15::7700',
      --seed=0, --json, --log-json, --trace, --out=/data/run/copies/r1]

  "r2":
    <<: *node
    environment: {TESTBED_NODE: "r2"}
    command: [relay, --name=r2, --emulate=/data/run/tables/emulated.toml, --interface=eth0, '--group=ff15::7700',
      --seed=0, --json, --log-json, --trace, --out=/data/run/copies/r2]

  "r3":
    <<: *node
    environment: {TESTBED_NODE: "r3"}
    command: [receiver, --name=r3, --emulate=/data/run/tables/emulated.toml, --interface=eth0,
      '--group=ff15::7700', --seed=0, --json, --log-json, --trace, --out=/data/run/copies/r3]

  # Starts the nodes, checks their copies and writes the report. It is root only until it has become the
  # owner of this folder, so that what it leaves is yours.
  testbed:
    image: mwncast
    build:
      context: .
      args:
        BASE: ${TESTBED_BASE:-python:3.11-slim}
        BUILDER: ${TESTBED_BUILDER:-python:3.11}
    network_mode: none
    user: "0:0"
    environment:
      TESTBED_SEND: ${TESTBED_SEND:-}
      TESTBED_OVERWRITE: ${TESTBED_OVERWRITE:-0}
    volumes:
      - work:/data
      - .:/project:ro
      - ${TESTBED_OUT:-./out}:/out
      - {type: bind, source: "${TESTBED_SEND:-.}", target: /send, read_only: true}
    entrypoint: [mwncast, testbed, conduct, --rate=50M, --seed=0, --]
    command:
      - |
        source = "s"
        nodes = ["s", "r1", "r2", "r3"]
        links = [
          ["s", "r1", 0.7],
          ["s", "r2", 0.9],
          ["s", "r3", 0.4],
          ["r1", "r3", 0.9],
          ["r2", "r3", 0.8],
        ]

networks:
  air:
    internal: true
    # Docker's firewall drops IPv4 multicast on an internal network. Should Docker say that the pool overlaps,
    # another copy of this project has the subnet: run `docker compose down` there, or set TESTBED_SUBNET.
    enable_ipv6: true
    ipam:
      config:
        - subnet: "${TESTBED_SUBNET:-fd12:4dec:8e98::/64}"

volumes:
  work:
