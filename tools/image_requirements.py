"""Print what the container image installs: the package's dependencies, less those that no node imports.

With --build, print what building the package needs.
"""

import re
import sys
import tomllib
from pathlib import Path

# galois serves the portable codec and matplotlib the figures. With what they pull in, they would be more
# than half of the image.
LEFT_OUT = {"galois", "matplotlib"}


def main() -> None:
    project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())
    if "--build" in sys.argv[1:]:
        wanted = project["build-system"]["requires"]
    else:
        wanted = project["project"]["dependencies"]
    for requirement in wanted:
        if re.split(r"[^\w.-]", requirement)[0] not in LEFT_OUT:
            print(requirement)


if __name__ == "__main__":
    main()
