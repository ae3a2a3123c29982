"""A job of `scaling`: a command that adds the figures of its stages to its report.

Arguments: the library of `studies/traffic.py` or "-", and the command's words, the last being the report.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path

from .._base.runtime import mpi_comm
from ..studies.traffic import Recorder
from . import job
from .main import main
from .output import writers


def run(counters: str, words: list[str]) -> int:
    recorder = Recorder(None if counters == "-" else counters)
    if (status := main(words)) in (job.CONVERGED, job.NOT_CONVERGED):
        figures = recorder.largest(comm := mpi_comm(None))
        if comm.rank == 0:
            writers.write_json(words[-1], json.loads(Path(words[-1]).read_text()) | {"stages": figures})
    return status


if __name__ == "__main__":
    sys.exit(run(sys.argv[1], sys.argv[2:]))
