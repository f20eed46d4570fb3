"""Hard systems get the same verdict from ``calsolve`` and from ``calsolve.petsc``."""

import dolfinx_solver  # noqa: F401  (it must come before PETSc)

# isort: split

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, cg

import calsolve
from calsolve.linalg import convection_diffusion
from calsolve.petsc import solve
from petsc_support import AREAS, COMM, GRID, RHS, N, error, system, whole

KINDS_OF_NOTE = (
    "relative error near",
    "the error is still about",
    "huge penalty",
    "larger than rounding",
    "no error bar",
    "Rounding keeps",
    "not positive definite",
    "tolerance was not met",
)
NEUMANN = GRID - sp.diags_array(GRID.sum(axis=1))
FIRST = np.arange(N) == 0
PENALISED = GRID + sp.diags_array(1e10 * FIRST)


def in_float32(v):
    return (GRID.astype("f4") @ v.astype("f4")).astype(float)


def by_inner_solve(v, rtol=1e-5):
    return v + cg(GRID, v, rtol=rtol)[0]


def by_accurate_inner_solve(v):
    return by_inner_solve(v, 1e-11)


def function(times):
    class Context:
        def mult(self, _, x, y):
            y.setArray(times(whole(x))[slice(*y.getOwnershipRange())])

        multTranspose = mult

    return PETSc.Mat().createPython((N, N), Context(), COMM).setUp()


def both(A, rhs=RHS, *, nullspace=False, rtol=None, steps=2000, **options):
    """Two functions, which run CG on this system in either way."""

    def serial():
        given = LinearOperator((N, N), A, A, dtype=float) if callable(A) else A
        more = {"nullspace": np.ones(N)} if nullspace else {}
        more |= {"rtol": rtol} if rtol else {}
        return calsolve.solve(given, rhs, method="cg", steps=steps, **more, **options)

    def distributed():
        ksp, b, x = system(function(A) if callable(A) else A, pc="none", rhs=rhs)
        if nullspace:
            ksp.getOperators()[0].setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
        ksp.setTolerances(rtol=rtol, max_it=steps)
        return solve(ksp, b, x, **options)

    return serial, distributed


def verdict(post):
    said = " ".join(post.notes)
    return post.status, post.guaranteed, [kind for kind in KINDS_OF_NOTE if kind in said]


CASES = {
    "plain": (both(GRID, rtol=1e-8), None),
    "float32": (both(in_float32, rtol=1e-3), "relative error near"),
    "inner solve": (both(by_inner_solve, rtol=1e-3), "relative error near"),
    "slight noise, far from it": (both(by_accurate_inner_solve, rtol=1e-3), None),
    "slight noise, near it": (both(by_accurate_inner_solve, rtol=1e-10), "relative error near"),
    "misleading": (both(sp.diags_array(AREAS), AREAS, rtol=1e-4), "the error is still about"),
    "penalty in the energy": (
        both(PENALISED, RHS + 1e10 * FIRST, error_rtol=1e-2, norm="energy"),
        "huge penalty",
    ),
    "nearly null": (
        both(NEUMANN + sp.diags_array(1e-9 * FIRST), RHS - RHS.mean(), nullspace=True, rtol=1e-4),
        "larger than rounding",
    ),
    "singular": (both(NEUMANN, RHS - RHS.mean(), rtol=1e-6), "no error bar"),
    "below rounding": (both(GRID, error_rtol=1e-19), "Rounding keeps"),
    "too few steps": (both(GRID, error_rtol=1e-8, steps=5), "tolerance was not met"),
    "indefinite": (both(GRID - 2 * sp.eye_array(N), rtol=1e-8), "not positive definite"),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_verdict_is_the_same(name):
    (serial, distributed), note = CASES[name]
    found = verdict(distributed())
    assert found == verdict(serial())
    assert note in found[2] if note else not found[2]


def test_a_penalty_hides_no_asymmetry():
    A = convection_diffusion(14, peclet=0.05) + sp.diags_array(1e15 * FIRST)
    for run in both(A, error_tol=1e-3, calibration="radau"):
        with pytest.raises(ValueError, match="symmetric"):
            run()


def test_both_name_an_inconsistent_b():
    """A KSP may drop that part of b by itself, so there it is a note and not a refusal."""
    serial, distributed = both(NEUMANN, RHS - RHS.mean() + 1e-3, nullspace=True, error_rtol=1e-6)
    with pytest.raises(ValueError, match="b is not consistent"):
        serial()
    assert "b is not consistent" in distributed().notes[0]


def test_an_answer_of_zero_that_meets_atol_has_a_note():
    ksp, b, x = system(rhs=1e-13 * RHS)
    ksp.setTolerances(atol=1e-10)
    serial = calsolve.solve(GRID, 1e-13 * RHS, rtol=1e-5, atol=1e-10)
    expected = "converged", True, ["the error is still about"]
    assert verdict(solve(ksp, b, x)) == verdict(serial) == expected


def test_the_bar_allows_for_inexact_products():
    """CG's own residual goes to 0, while the error stays at the level of the noise."""
    post = both(in_float32, rtol=1e-12, k=32)[1]()
    assert error(post.mean) < post.error_bound(0.999) < 1000 * error(post.mean)
