"""Folders to send, and what must be the same about them when they arrive."""

import stat
from random import Random

AWKWARD = ["a b", " ", "line\nbreak", "\x1b[31m", "-rf", "\udcff\udcfe", "日本語", "a\\b", "...", "n" * 255]


def plant(root, files, mean_size):
    """Awkwardly named files, a hundred to a folder, some empty and some executable. Returns their size."""
    draw, total = Random(0), 0

    def name(number):
        return f"{draw.choice(AWKWARD)[:240]}{number}"

    (root / "hollow").mkdir(parents=True)
    for number in range(files):
        if number % 100 == 0:
            folder = root / draw.choice(AWKWARD) / name(number)
            folder.mkdir(parents=True)
        path = folder / name(number)
        total += path.write_bytes(draw.randbytes(0 if number % 50 == 1 else draw.randrange(2 * mean_size)))
        if number % 20 == 0:
            path.chmod(0o755)
    return total


def picture(root):
    """Everything that a transfer promises to keep."""
    found = {}
    for path in root.rglob("*"):
        status = path.lstat()
        data = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
        found[path.relative_to(root)] = data, status.st_mtime_ns, status.st_mode & stat.S_IXUSR
    return found
