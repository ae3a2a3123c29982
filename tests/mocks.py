"""Operators and preconditioners as hosts write them in Python."""

from support import PETSc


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
