"""Operators and preconditioners as hosts write them in Python."""

import contextlib
import re

from support import PETSc

from distbcg.iteration import forecast
from distbcg.preconditioners.automatic import Chooser

#: A PETSc program that knows nothing of distbcg, and destroys nothing.
HOST = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
A = PETSc.Mat().createAIJ((500, 500), nnz=(3, 1))
for i in range(*A.getOwnershipRange()):
    columns = [j for j in (i - 1, i, i + 1) if 0 <= j < 500]
    A.setValues(i, columns, [3 if j == i else -1 for j in columns])
A.assemble()
x, b = A.createVecs()
b.set(1)
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setFromOptions()
ksp.solve(b, x)
"""


def shell(inner, then=lambda values: values):
    """A Mat that offers `mult` and nothing else."""

    class Context:
        def mult(self, mat, x, y):
            inner.mult(x, y)
            y.setArray(then(y.array_r.copy()))

    mat = PETSc.Mat().createPython(inner.getSizes(), Context(), comm=inner.getComm())
    mat.setUp()
    return mat


def python_pc(operator, function, by_blocks=False):
    class Columns:
        def apply(self, pc, x, y):
            y.setArray(function(x.array_r))

    class Blocks(Columns):
        def matApply(self, pc, X, Y):
            for j, column in enumerate(X.getDenseArray().T):
                Y.getDenseArray()[:, j] = function(column)

    pc = PETSc.PC().createPython(Blocks() if by_blocks else Columns(), comm=operator.getComm())
    pc.setOperators(operator)
    return pc


@contextlib.contextmanager
def configured(solver, words):
    """A KSP or SNES under a command line, which holds while it is in use. OURS stands for distbcg.KSP."""
    database = PETSc.Options()
    before = set(database.getAll())
    database.insertString(
        re.sub(r"(\S*)ksp_type OURS", r"\1ksp_type python \1ksp_python_type distbcg.KSP", words)
    )
    try:
        solver.setFromOptions()
        yield solver
    finally:
        solver.destroy()
        for name in set(database.getAll()) - before:
            database.delValue(name)


def ksp_for(operator, words):
    ksp = PETSc.KSP().create()
    ksp.setOperators(operator)
    return configured(ksp, words)


def cubic_snes(operator):
    """A SNES for Au + u³ = 1, and a zero u."""

    def function(snes, x, f):
        operator.mult(x, f)
        f.array[:] += x.array_r**3 - 1

    def jacobian(snes, x, J, P):
        operator.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        P.setDiagonal(3 * x * x, PETSc.InsertMode.ADD_VALUES)
        P.assemble()
        J.assemble()

    snes, (x, f) = PETSc.SNES().create(), operator.createVecs()
    snes.setFunction(function, f)
    snes.setJacobian(jacobian, operator.duplicate(copy=True))
    return snes, x


def jacobi_then_multigrid(monkeypatch):
    """`pc="auto"` gives up Jacobi at its first forecast, and then stays with multigrid."""
    monkeypatch.setattr(forecast, "_FIRST", 4)
    monkeypatch.setattr(Chooser, "first", lambda self: "jacobi")
    monkeypatch.setattr(Chooser, "gives_up", lambda self, name, *figures: name == "jacobi")
    monkeypatch.setattr(Chooser, "_strong", lambda self: "amg")
