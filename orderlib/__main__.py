"""The entry point of `mdp-order`. It imports nothing until it can answer Ctrl-C."""

import sys


def main(arguments: list[str] | None = None) -> int:
    try:
        from orderlib.flows import cli

        return cli.main(arguments)
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
