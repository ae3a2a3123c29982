"""The script that joins two hosts by a wire with a delay."""

import os
import shutil
import socket
import subprocess
import sys

import pytest
from support import ENVIRONMENT, MPI, ROOT

PROGRAM = """
import socket
from mpi4py import MPI
comm, began = MPI.COMM_WORLD, MPI.Wtime()
if comm.rank:
    comm.send(socket.gethostname(), comm.recv())
else:
    comm.send(0, 1)
    print(comm.recv(), *(name for _, name in socket.if_nameindex()), MPI.Wtime() - began)
"""


@pytest.mark.slow
@pytest.mark.skipif(
    os.geteuid() or not shutil.which("wirefilter") or MPI.get_vendor()[0] != "Open MPI",
    reason="needs root, wirefilter and Open MPI",
)
def test_messages_cross_the_wire_and_the_machine_stays_as_it_was():
    before = socket.gethostname(), socket.if_nameindex()
    command = [ROOT / "scripts" / "slow-network", "20", "-n", "2", sys.executable, "-c", PROGRAM]
    output = subprocess.check_output(command, env=ENVIRONMENT, text=True, timeout=60)
    host, *devices, seconds = output.split()
    assert host == "far" and "wire" in devices and float(seconds) >= 0.04
    assert (socket.gethostname(), socket.if_nameindex()) == before
