"""What the figures were taken on, and the most that it could do."""

import hashlib
import json
import os
import platform
import sys
import time
from pathlib import Path
from statistics import median

from tools.bench.network import Lan


def describe() -> str:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    facts = {name.strip(): value.strip() for name, _, value in lines}
    flags = (facts.get("flags") or facts.get("Features", "")).split()
    wanted = {"AVX-512BW": {"avx512bw"}, "GFNI": {"gfni"}, "SHA instructions": {"sha_ni", "sha2"}}
    features = ", ".join(name if marks & set(flags) else f"no {name}" for name, marks in wanted.items())
    cores = f"{len(os.sched_getaffinity(0))} cores of {facts.get('model name', platform.machine())}"
    kernel = platform.release().partition("-")[0]
    virtual = " in a VM" if "hypervisor" in flags else ""
    return f"{cores}{virtual} ({features}), Linux {kernel}, Python {platform.python_version()}"


def baselines(runs: int, seconds: float) -> dict[str, float]:
    """Bytes a second through a bare socket loop, with and without msgpack, and through SHA-256."""
    script = Path(__file__).with_name("bare.py")
    with Lan(["alone"]) as lan:
        loops = [json.loads(lan["alone"].run(sys.executable, "-P", script, seconds)) for _ in range(runs)]
    rates = {kind: median(loop[kind] for loop in loops) for kind in loops[0]}
    return rates | {"sha256": median(_hashing() for _ in range(runs))}


def _hashing() -> float:
    digest, block, start = hashlib.sha256(), bytes(1 << 20), time.process_time()
    for _ in range(50):
        digest.update(block)
    return 50 * len(block) / (time.process_time() - start)
