"""Runs one Python target under atheris: worker TARGET CORPUS LIBFUZZER_ARGUMENT..."""

import hashlib
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import atheris

from mwncast_node import analysis


def main() -> None:
    name, corpus, *options = sys.argv[1:]
    # Tracing the numerical models would halve the speed, and an input steers little in them.
    models = [f"{analysis.__name__}.{module.name}" for module in pkgutil.iter_modules(analysis.__path__)]
    # The hooks stay on, because the package imports much of itself only when it is needed.
    with atheris.instrument_imports(include=["mwncast_node"], exclude=models):
        target = import_module(f"tools.fuzz.{name}")
        for seed in target.seeds():
            (Path(corpus) / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
        atheris.Setup([sys.argv[0], f"-max_len={target.MAX_LENGTH}", *options], target.run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
