"""The program's entry. It loads nothing ahead, so that even a Ctrl-C during launch ends it quietly."""

import gc


def main() -> None:
    # Imports and batches of frames make many objects and few cycles, so the default of 700 only costs time.
    gc.set_threshold(10_000)
    try:
        from mwncast_node.cli import main as command

        command.main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
