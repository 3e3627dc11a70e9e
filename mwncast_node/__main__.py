"""The program's entry. It imports nothing ahead, so that even a Ctrl-C during launch ends it quietly."""


def main() -> None:
    try:
        from mwncast_node.cli import main as command

        command.main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None


if __name__ == "__main__":
    main()
