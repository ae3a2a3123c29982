"""A SimPEG DC resistivity survey under distbcg's Solver and under the direct solvers that are installed.

Usage: python benchmarks/simpeg_survey.py [--cells 48] [--sources 128] [--jtvec] [SOLVER ...]

Only the solver and its hints differ. The times include the work of SimPEG itself. Pardiso needs pydiso,
and Mumps needs python-mumps; SolverLU, SimPEG's last resort, runs only if it is named or alone.
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import discretize
import numpy as np
import pymatsolver
from simpeg import maps
from simpeg.electromagnetics.static import resistivity as dc
from threadpoolctl import threadpool_limits

from distbcg.pymatsolver import Solver

DEFINITE = {"is_symmetric": True, "is_positive_definite": True}  # so that they use Cholesky
SOLVERS = {
    "distbcg": (Solver, {}),
    "Pardiso": (pymatsolver.Pardiso, DEFINITE),
    "Mumps": (pymatsolver.Mumps, DEFINITE),
    "SolverLU": (pymatsolver.SolverLU, {}),
}
PADDING = 8
CELL = 5.0


def make_mesh(cells: int) -> Any:
    """A core of cells × cells × cells/2, and padding that grows by 1.3."""
    growing = [(CELL, PADDING, -1.3), (CELL, cells), (CELL, PADDING, 1.3)]
    return discretize.TensorMesh([growing, growing, [growing[0], (CELL, cells // 2)]], "CCN")


def make_model(mesh: Any, reach: float) -> np.ndarray:
    """The logarithm of the conductivity: a conductor and a resistor in a half-space, a contrast of 1e3."""
    model = np.full(mesh.n_cells, np.log(1e-2))
    for side, conductivity in (-1, 1e-1), (1, 1e-4):
        distance = np.linalg.norm(mesh.cell_centers - reach * np.array([0.4 * side, 0, -0.4]), axis=1)
        model[distance < 0.25 * reach] = np.log(conductivity)
    return model


def make_survey(count: int, reach: float) -> Any:
    """Dipole-dipole lines of 16 sources, each with up to 8 receivers."""
    sources = []
    for y in np.linspace(-reach, reach, -(-count // 16)):
        line = np.c_[np.linspace(-reach, reach, 19), np.full(19, y), np.zeros(19)]
        for i in range(16):
            ahead = line[i + 2 : i + 11]
            sources.append(dc.sources.Dipole([dc.receivers.Dipole(ahead[:-1], ahead[1:])], *line[i : i + 2]))
    return dc.Survey(sources[:count])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("solvers", nargs="*", metavar="SOLVER", help=", ".join(SOLVERS))
    parser.add_argument("--cells", type=int, default=48, help="across the core of the mesh")
    parser.add_argument("--sources", type=int, default=128)
    parser.add_argument("--jtvec", action="store_true", help="also time Jtvec: one solve for each source")
    args = parser.parse_args()
    direct = [name for name in ("Pardiso", "Mumps") if pymatsolver.AvailableSolvers[name]] or ["SolverLU"]
    warnings.filterwarnings("ignore", "The 'pymatsolver.SolverLU'|splu")
    mesh, reach = make_mesh(args.cells), 0.4 * CELL * args.cells
    model = make_model(mesh, reach)
    print(f"{args.sources} sources, one thread\n")
    print("| formulation | rows | solver | dpred s | Jtvec s | data differ from the first by |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind, rows in (dc.Simulation3DNodal, mesh.n_nodes), (dc.Simulation3DCellCentered, mesh.n_cells):
        first = None
        for name in args.solvers or [*direct, "distbcg"]:
            solver, options = SOLVERS[name]
            survey = make_survey(args.sources, reach)
            simulation = kind(mesh, survey, sigmaMap=maps.ExpMap(mesh), solver=solver, solver_opts=options)
            simulation.getRHS()  # SimPEG keeps it from model to model
            began = time.perf_counter()
            fields = simulation.fields(model)
            data = simulation.dpred(model, fields)
            predicted, adjoint = time.perf_counter(), ""
            if args.jtvec:
                simulation.Jtvec(model, data, fields)
                adjoint = f"{time.perf_counter() - predicted:.1f}"
            simulation.Ainv.clean()
            first = data if first is None else first
            cells = f"{predicted - began:.1f} | {adjoint} | {np.abs(data / first - 1).max():.0e}"
            print(f"| {kind.__name__[12:]} | {rows:,} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    Solver(np.eye(1))  # starts MPI and PETSc
    with threadpool_limits(1):
        main()
