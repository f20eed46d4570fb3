import numpy as np
import pytest
import scipy.sparse.linalg as spla

from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.operators.convert import as_system
from support import KRYLOV, M, N, close, spd, unsymmetric

pytestmark = pytest.mark.usefixtures("backend")


def bound(A, name, steps, preconditioner=None, **options):
    return MethodSpec(name, steps, preconditioner, **options).bind(as_system(A))


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("reorthogonalize", [False, True])
@pytest.mark.also_in_jax(preconditioned=True)
def test_cg_agrees_with_scipy(preconditioned, reorthogonalize, rng):
    A, (b, x0) = spd(rng), rng.standard_normal((2, N))
    P = spd(rng, condition=3) if preconditioned else None
    x = bound(A, "cg", 10, P, reorthogonalize=reorthogonalize).run(b, x0, 10).x
    close(x, spla.cg(A, b, x0, rtol=0, maxiter=10, M=P)[0])


@pytest.mark.parametrize(("restart", "cycles"), [(M, 1), (M, 3)])
@pytest.mark.also_in_jax(cycles=3)
def test_gmres_agrees_with_scipy(restart, cycles, rng):
    A, (b, x0), steps = unsymmetric(rng), rng.standard_normal((2, N)), restart * cycles
    x = bound(A, "gmres", steps, restart=restart).run(b, x0, steps).x
    close(x, spla.gmres(A, b, x0, rtol=0, restart=restart, maxiter=cycles)[0])


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("name", ["cg", "gmres", "fom", "bicg", "minres"])
@pytest.mark.also_in_jax(preconditioned=True)
def test_recurrence_is_the_projection_on_its_subspaces(name, preconditioned, rng):
    A, b = spd(rng) if name in ("cg", "minres") else unsymmetric(rng), rng.standard_normal(N)
    method = bound(A, name, M, spd(rng, condition=3) if preconditioned else None)
    close(method.run(b, None, M).x, method.projection(b, M).solve(b))


def test_bicg_agrees_with_scipy(rng):
    A, (b, x0) = unsymmetric(rng), rng.standard_normal((2, N))
    close(bound(A, "bicg", M).run(b, x0, M).x, spla.bicg(A, b, x0, rtol=0, maxiter=M)[0])


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("name", ["minres", "bicgstab"])
def test_minres_and_bicgstab_agree_with_scipy(name, preconditioned, rng):
    A = spd(rng) - 4 * np.eye(N) if name == "minres" else unsymmetric(rng)
    (b, x0), P = rng.standard_normal((2, N)), spd(rng, condition=3) if preconditioned else None
    for steps in (1, M):
        theirs = getattr(spla, name)(A, b, x0, rtol=0, maxiter=steps, M=P)[0]
        close(bound(A, name, steps, P).run(b, x0, steps).x, theirs)


def test_fom_is_cg_on_a_symmetric_matrix(rng):
    A, (b, x0) = spd(rng), rng.standard_normal((2, N))
    close(bound(A, "fom", M).run(b, x0, M).x, spla.cg(A, b, x0, rtol=0, maxiter=M)[0])


@pytest.mark.also_in_jax
def test_restarted_error_lies_in_the_last_null_space(rng):
    A, x = unsymmetric(rng), rng.standard_normal(N)
    method = bound(A, "gmres", 13, restart=M)
    error = x - method.run(A @ x, None, 13).x
    close(method.projection(A @ x, 13).P2 @ error, error)


@pytest.mark.also_in_jax
def test_reorthogonalisation_restores_finite_termination(rng):
    A, b = spd(rng, condition=1e8), rng.standard_normal(N)
    plain, kept = (bound(A, "cg", N, reorthogonalize=r).run(b, None, N) for r in (False, True))
    assert kept.residual_norm < 1e-6 < 1e-2 < plain.residual_norm


@pytest.mark.parametrize("name", KRYLOV)
def test_a_block_is_its_columns(name, rng):
    A, B = spd(rng), rng.standard_normal((N, 3))
    method = bound(A, name, M)
    close(method.run(B, None, M).x, np.stack([method.run(b, None, M).x for b in B.T], 1))
