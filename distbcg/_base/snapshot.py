"""What the parts of a solve give to `--state`, and take back from it."""

from __future__ import annotations

from typing import Any

#: Plain values, small arrays, and lists and snapshots of those. A `Block` comes back as a collective function
#: that fills an array. The keys are the file's format, so old ones must stay readable: see docs/state.md.
Snapshot = dict[str, Any]
