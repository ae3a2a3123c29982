"""A head of four shells, as in the forward problem of EEG."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from .._base.collective import together
from .._base.runtime import Array, Comm, Mat, PETSc
from .._base.threads import takes_turns
from .grid import Grid
from .sources import mark_surface

# Brain, fluid, skull and scalp: where each begins, and its conductivity in S/m.
_RADII = (0.80, 0.85, 0.92)
_CONDUCTIVITY = np.array([0.33, 1.79, 0.0042, 0.43])


@takes_turns
def head(k: int, comm: Comm | None = None) -> Mat:
    """An EEG model: linear tetrahedra in the unit ball, with one node grounded. Collective.

    Args:
        k: The elements have size 2/k, which makes about 1.05 k³ rows. Rank 0 makes the mesh.
        comm: By default PETSc's world.

    Returns:
        An AIJ Mat whose nodes are numbered at random, as some meshers leave them.

    Example:
        >>> import distbcg
        >>> distbcg.gallery.head(8).getSize()
        (535, 535)
    """
    comm, shares = Grid((k,) * 3, 2, comm).comm, None
    if k < 4:
        raise ValueError(f"a head needs k of at least 4, not {k}")
    with together(comm):
        if comm.rank == 0:
            whole, scalp = _stiffness(k)
            edges = np.arange(comm.size + 1) * whole.shape[0] // comm.size
            shares = [(whole[a:b], scalp) for a, b in pairwise(edges)]
    rows, scalp = comm.scatter(shares)
    csr = (
        rows.indptr.astype(PETSc.IntType),
        rows.indices.astype(PETSc.IntType),
        rows.data.astype(PETSc.ScalarType),
    )
    A = PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=comm)
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    mark_surface(A, scalp)
    return A


def _nodes(h: float) -> Array:
    """A body-centred lattice, shaken and shuffled."""
    rng, line = np.random.default_rng(0), np.arange(-1, 1, h)
    lattice = line[np.indices((len(line),) * 3).reshape(3, -1).T]
    points = np.vstack([lattice, lattice + h / 2])
    points = rng.permutation(points + 0.12 * h * rng.uniform(-1, 1, points.shape))
    return points[np.linalg.norm(points, axis=1) < 1]


def _stiffness(k: int) -> tuple[Any, Array]:
    from scipy.spatial import Delaunay  # slow to import, and every command imports the gallery

    h = 2 / k
    points = _nodes(h)
    cells = Delaunay(points).simplices
    a, b, c = (points[cells[:, i]] - points[cells[:, 0]] for i in (1, 2, 3))
    # Each face's normal, times twice its area: the gradients of the hat functions, times six volumes.
    normals = [np.cross(b, c), np.cross(c, a), np.cross(a, b)]
    normals.insert(0, -np.sum(normals, axis=0))
    volume = np.abs(np.einsum("ij,ij->i", a, normals[1])) / 6
    # The hull is closed by slivers, which belong to no mesh.
    kept = (volume > 0.02 * h**3) & (np.linalg.norm([a, b, c], axis=2).max(axis=0) < 1.5 * h)
    cells, normals, volume = cells[kept], [normal[kept] for normal in normals], volume[kept]
    shell = np.digitize(np.linalg.norm(points[cells].mean(axis=1), axis=1), _RADII)
    weight, pairs = _CONDUCTIVITY[shell] / (36 * volume), np.transpose(np.triu_indices(4, 1))
    values = np.concatenate([weight * np.einsum("ij,ij->i", normals[i], normals[j]) for i, j in pairs])
    ends = cells.T[pairs.T].reshape(2, -1)
    half = scipy.sparse.csr_matrix((values, tuple(ends)), shape=(len(points),) * 2)
    links = half + half.T
    free = np.unique(cells)[1:]
    whole = (links - scipy.sparse.diags(links @ np.ones(len(points)))).tocsr()[free][:, free]
    return whole.sorted_indices(), np.flatnonzero(np.linalg.norm(points[free], axis=1) > 1 - h)
