import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import gather, gather_sparse
from truth import laplacian

from distbcg import gallery

pytestmark = [pytest.mark.mpi, pytest.mark.builds]


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (7, 4), (70, 130), (1, 1, 2), (3, 1, 4), (4, 5, 3)])
def test_poisson_is_the_kronecker_sum(shape):
    A = (gallery.poisson2d if len(shape) == 2 else gallery.poisson3d)(*shape)
    assert abs(gather_sparse(A) - laplacian(*shape)).max() == 0


def beam(shape):
    A = gallery.elasticity3d(*shape)
    positions = np.indices(shape).reshape(3, -1).T + np.array([1.0, 0, 0])
    return A, gather_sparse(A), positions


@pytest.mark.parametrize("shape", [(1, 2, 2), (5, 3, 4)])
def test_the_beam_stores_the_energy_of_the_continuum(shape):
    """Trilinear elements hold these fields exactly, and each vanishes at the clamp."""
    _, K, positions = beam(shape)
    (x, y, _), (length, width, height) = positions.T, np.array(shape) - [0, 1, 1]
    volume, lame, shear = length * width * height, 0.3 / (1.3 * 0.4), 1 / 2.6
    fields = [
        ((x, 0 * x, 0 * x), lame + 2 * shear),
        ((0 * x, 0 * x, x), shear),
        ((x * y, 0 * x, 0 * x), (lame + 2 * shear) * width**2 / 3 + shear * length**2 / 3),
        ((x, x * y, 0 * x), (lame + 2 * shear) * (1 + length**2 / 3) + lame * length + shear * width**2 / 3),
    ]
    for field, density in fields:
        u = np.array(field).T.ravel()
        assert u @ K @ u == pytest.approx(density * volume)
    assert abs(K - K.T).max() == 0 and np.linalg.eigvalsh(K.toarray())[0] > 0


def test_the_beam_carries_its_rigid_body_modes():
    A, K, positions = beam((5, 3, 4))
    modes = np.array([gather(vector) for vector in A.getNearNullSpace().getVecs()]).T
    assert A.getBlockSize() == 3 and np.linalg.matrix_rank(modes) == 6
    assert_allclose((K @ modes)[np.repeat(positions[:, 0] > 1, 3)], 0, atol=1e-14)


@pytest.mark.parametrize(
    ("shape", "error"),
    [((0, 2, 2), ValueError), ((2, 1, 2), ValueError), ((2.0, 2, 2), TypeError), ((10**7,) * 3, ValueError)],
)
def test_bad_sizes(shape, error):
    with pytest.raises(error):
        gallery.elasticity3d(*shape)


def test_the_ground_conserves_current_but_at_its_bottom():
    K = gather_sparse(gallery.ground(9)).real
    sums, conductances = K @ np.ones(729), -K.data[K.data < 0]
    assert abs(K - K.T).max() == 0 and np.abs(sums[81:]).max() < 1e-10
    assert set(np.round(sums[:81])) == {2, 2e4} and set(np.round(conductances)) == {1, 2, 1e4}


def test_the_head_is_a_definite_mesh_in_random_order():
    K = gather_sparse(gallery.head(8)).real.tocoo()
    assert K.shape[0] == pytest.approx(1.05 * 8**3, rel=0.1) and abs(K - K.T).max() == 0
    assert np.linalg.eigvalsh(K.toarray())[0] > 0 and np.abs(K.row - K.col).mean() > K.shape[0] / 4
    assert 0 < np.count_nonzero(np.abs(K @ np.ones(K.shape[0])) > 1e-12) < 30  # next to the grounded node


def test_electrodes_share_a_reference_on_the_surface():
    A = gallery.ground(6)
    B = gather(gallery.electrodes(A, 7, seed=3)).real
    assert not B[:-36].any() and (np.abs(B).sum(axis=0) == 2).all() and sorted(B.sum(axis=1))[:2] == [-7, 0]
    with pytest.raises(ValueError, match="room for 1 to 35"):
        gallery.electrodes(A, 36)
    with pytest.raises(ValueError, match="surface"):
        gallery.electrodes(gallery.poisson2d(3, 3), 1)
