"""The program `distbcg`."""

import sys

_INTERRUPTED = 130


def run() -> int:
    try:
        from .cli.main import main

        return main()
    except KeyboardInterrupt:  # before a command has taken over
        return _INTERRUPTED


if __name__ == "__main__":
    sys.exit(run())
