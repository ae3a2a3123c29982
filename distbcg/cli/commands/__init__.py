"""One file for each command, with its `run`. The flags are in `cli/flags.py`."""
