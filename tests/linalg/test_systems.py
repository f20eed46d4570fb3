import numpy as np
import scipy.stats
from scipy.sparse.linalg import spsolve

from calsolve.linalg import biharmonic, heating, random_spd
from support import close, follows


def test_biharmonic_stencil():
    A = biharmonic(7).toarray()
    stencil = [[0, 0, 1, 0, 0], [0, 2, -8, 2, 0], [1, -8, 20, -8, 1]]
    close(A[24].reshape(7, 7)[1:4, 1:6], stencil)
    assert (A[0, 0], A[3, 3]) == (22, 21)
    close(A, A.T)


def test_heating_loss_matches_an_independent_implementation():
    problem = heating()
    losses = [problem.loss(spsolve(problem.A, problem.rhs(r))) for r in (0.02, 0.26, 0.5)]
    np.testing.assert_allclose(losses, [0.13615, 0.09826, 0.16838], atol=5e-6)


def test_random_spd_has_exponential_eigenvalues():
    values = np.linalg.eigvalsh(random_spd(400))
    assert follows(values, scipy.stats.expon(scale=10))
    assert not follows(values, scipy.stats.expon(scale=5))
