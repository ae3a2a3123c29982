"""PETSc's own tutorials, compiled as they are installed, under distbcg and under KSPCG."""

import os
from pathlib import Path

import numpy as np
import petsc4py
import programs
import pytest
from support import PETSc, distribute
from truth import laplacian

pytestmark = pytest.mark.slow
MAT = 1211216

#: The source, its options, the prefix of its KSP, and the option that writes its solution.
TUTORIALS = {
    "dmda": ("ksp/ksp/tutorials/ex45.c", "-da_refine 1", "", "ksp"),
    "neumann": ("ksp/ksp/tutorials/ex50.c", "-da_grid_x 40 -da_grid_y 40", "", "ksp"),
    "elasticity": ("ksp/ksp/tutorials/ex49.c", "-mx 24 -my 24 -c_str 1", "elas_", "elas_ksp"),
    "block": ("ksp/ksp/tutorials/ex77.c", "-f A.petsc -N 6", "", "ksp"),
    "fortran": ("ksp/ksp/tutorials/ex2f.F90", "-m 30 -n 30", "", "ksp"),
    "snes": ("snes/tutorials/ex5.c", "-da_refine 3 -snes_rtol 1e-10", "", "snes"),
    "ts": ("ts/tutorials/ex13.c", "-da_refine 2 -ts_max_steps 4 -snes_rtol 1e-10", "", "ts"),
    "tao": ("tao/unconstrained/tutorials/eptorsion2.c", "-mx 20 -my 20 -tao_type nls", "tao_nls_", "tao"),
}


def installed(source):
    home, version = petsc4py.get_config()["PETSC_DIR"], "{}.{}".format(*PETSc.Sys.getVersion())
    folders = [
        os.environ.get("PETSC_SOURCES", f"{home}/src"),
        *(f"{top}/share/petsc/examples/src" for top in (home, f"/usr/share/petsc/{version}")),
    ]
    paths = [path for folder in folders if (path := Path(folder, source)).exists()]
    programs.need(paths, f"PETSc's {source}; on Debian, libpetsc{version}-dev-examples")
    return paths[0]


def numbers_in(path):
    """The values of all Vecs and dense Mats in a binary file, column after column."""
    values, index = [], np.dtype(PETSc.IntType).newbyteorder(">")
    with path.open("rb") as file:
        while len(kind := np.fromfile(file, index, 1)):
            rows, columns, stored = (
                np.fromfile(file, index, 3) if kind == MAT else (*np.fromfile(file, index, 1), 1, -1)
            )
            np.fromfile(file, index, rows + stored if stored >= 0 else 0)
            values.append(np.fromfile(file, ">f8", rows * columns).reshape(rows, columns).T.ravel())
    return np.concatenate(values)


@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_gets_the_answer_of_kspcg(name, tmp_path):
    source, words, prefix, owner = TUTORIALS[name]
    program = programs.build(installed(source), tmp_path)
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "A.petsc"), "w")
    distribute(laplacian(30, 30)).view(viewer)
    viewer.destroy()

    def solution(ranks, ksp, pc):
        solver = f"-{prefix}ksp_type {ksp} -{prefix}pc_type {pc} -{prefix}ksp_rtol 1e-10"
        shown = f"-{prefix}ksp_converged_reason -{prefix}ksp_view -{owner}_view_solution binary:x.petsc"
        text = programs.output(program, f"{words} {solver} {shown}", ranks)
        assert f"type: {ksp}" in text and "CONVERGED_" in text and "DIVERGED" not in text
        return numbers_in(tmp_path / "x.petsc")

    for ranks in 1, 3:
        theirs, ours = solution(ranks, "cg", "jacobi"), solution(ranks, "distbcg", "distbcg")
        assert np.linalg.norm(ours - theirs) < 1e-7 * np.linalg.norm(theirs)
