"""What is concluded about a user's operator: its noise, linearity, symmetry and null space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from calsolve import solve
from calsolve.linalg import poisson
from calsolve.linalg.norm_spec import as_norm_matrix
from calsolve.linalg.operators.convert import as_system, from_saved
from calsolve.linalg.operators.matrix import Role, Tally
from calsolve.linalg.operators.nullspace import deflate
from calsolve.linalg.operators.rectangular import as_outputs
from calsolve.linalg.vectors import EPS

N = 64
L = poisson(8).toarray()
NEUMANN = L - np.diag(L.sum(axis=1))
SCALES = [1e-170, 1e-9, 1.0, 1e6, 1e170]
ROLES = {
    "A": as_system,
    "M": lambda M: as_norm_matrix(M, N),
    "B": lambda B: as_outputs(B, N),
}


def operator(function, dtype=float):
    return LinearOperator((N, N), function, function, dtype=dtype)


def convolution(v):
    return np.fft.irfft((2 + np.arange(N // 2 + 1) ** 2) * np.fft.rfft(v))


EXACT = {
    "plain": lambda: as_system(aslinearoperator(L)),
    "tiny": lambda: as_system(aslinearoperator(1e-170 * L)),
    "huge": lambda: as_system(aslinearoperator(1e170 * L)),
    "penalty": lambda: as_system(aslinearoperator(L + np.diag(1e30 * (np.arange(N) < 8)))),
    "cancelling": lambda: as_system(aslinearoperator(NEUMANN + 1e-13 * np.eye(N))),
    "null space": lambda: deflate(as_system(aslinearoperator(NEUMANN)), np.ones(N)),
    "complex": lambda: as_system(aslinearoperator(L + 0.3j * np.eye(N))),
    "fft": lambda: as_system(operator(convolution)),
    "jax": lambda: as_system(lambda v: jnp.asarray(L) @ v, N),
    "M": lambda: as_norm_matrix(aslinearoperator(L), N),
    "B": lambda: as_outputs(aslinearoperator(np.vstack([L[:3], np.zeros(N)])), N),
}


@pytest.mark.parametrize("kind", EXACT)
def test_rounding_is_not_noise(kind, rng):
    matrix = EXACT[kind]()
    graded = np.logspace(-30, 0, N)
    x = np.column_stack([rng.standard_normal(N), np.ones(N), np.zeros(N), np.eye(N)[5], graded])
    for scale in SCALES:
        assert matrix.noise_at(scale * x) == EPS
        if kind != "jax":
            assert matrix.noise_at(scale * (x[:, 0] + 1j * x[:, 1])) == EPS


def test_a_long_sum_that_cancels_is_not_noise():
    n = 10**6
    total = LinearOperator((1, n), lambda v: np.cumsum(v)[-1:], lambda w: np.full(n, w[0]))
    assert as_outputs(total, n).noise_at(np.sin(np.linspace(0, 2 * np.pi, n))) < 1e-12


@pytest.mark.parametrize("role", ROLES)
def test_an_absolute_tolerance_shows_at_a_small_iterate(role, rng):
    matrix = ROLES[role](operator(lambda v: cg(L, v, rtol=0, atol=1e-14)[0]))
    x = rng.standard_normal(N)
    assert matrix.noise_at(x) < 1e-12
    assert 1e-8 < matrix.noise_at(np.column_stack([x, 1e-9 * x])) < 1e-4


@pytest.mark.parametrize("role", ROLES)
def test_a_square_term_shows_at_a_large_iterate(role):
    matrix = ROLES[role](operator(lambda v: L @ v + 1e-13 * v**2))
    assert matrix.precision < 1e-12
    assert 1e-5 < matrix.noise_at(np.full(N, 1e10)) < 1e-2


def test_noise_that_scales_perfectly_shows_in_a_sum():
    def drops_small_entries(v):
        return L @ np.where(np.abs(v) > 1e-6 * np.abs(v).max(), v, 0)

    matrix = as_system(operator(drops_small_entries))
    assert matrix.precision == EPS
    assert 1e-8 < matrix.noise_at(np.r_[1, np.full(N - 1, 5e-7)]) < 1e-5


def test_a_product_that_is_not_finite_is_all_noise():
    matrix = as_system(operator(lambda v: np.where(np.abs(v) < 100, L @ v, np.nan)))
    assert matrix.noise_at(np.full(N, 1e3)) == 1


def test_noise_costs_two_products_or_none():
    stored, free = as_system(L), as_system(aslinearoperator(L))
    with Tally() as tally:
        stored.noise_at(np.ones(N))
        jax.jit(free.noise_at)(np.ones(N))
    assert tally.products == 0
    with Tally() as tally:
        free.noise_at(np.ones(N))
    assert tally.products == 2


@pytest.mark.parametrize("wrap", [operator, lambda function: function])
@pytest.mark.parametrize(("argument", "name"), [("norm", "M"), ("outputs", "B")])
def test_a_nonlinear_norm_is_refused(argument, name, wrap):
    with pytest.raises(ValueError, match=f"{name} is not linear"):
        solve(L, np.ones(N), **{argument: wrap(lambda v: v + v**3)})


def test_a_preconditioner_that_was_changed_in_place_is_tested_again():
    entries, calls = np.eye(N), []
    M = LinearOperator((N, N), lambda v: calls.append(1) or entries @ v, dtype=float)
    first = solve(L, np.ones(N), preconditioner=M)
    calls.clear()
    again = solve(L, np.ones(N), preconditioner=M, calibration=first.calibration)
    assert len(calls) <= again.steps + 2
    entries[:] = np.linalg.inv(np.tril(L))
    assert solve(L, np.ones(N), preconditioner=M).status.ok
    with pytest.raises(ValueError, match="symmetric preconditioner"):
        solve(L, np.ones(N), preconditioner=M, method="cg")
    with pytest.raises(ValueError, match="has changed"):
        again.sample(2)


def test_a_sparse_matrix_of_jax_may_be_given_new_values():
    A = BCOO.fromdense(L)
    solve(A, np.ones(N))
    A.data = 2 * A.data
    np.testing.assert_allclose(2 * L @ solve(A, np.ones(N), rtol=1e-10).mean, 1)


def test_a_saved_verdict_of_symmetry_belongs_to_the_saved_matrix_alone():
    A = L + 1e-7 * np.eye(N, k=1)
    assert not from_saved(A, Role.SYSTEM, symmetric=True).asymmetry
    assert from_saved(A, Role.SYSTEM, symmetric=False).asymmetry
    assert as_system(A).asymmetry


def test_a_noisy_operator_is_not_blamed_on_its_transpose():
    noisy = LinearOperator((N, N), lambda v: L @ v + 1e-4 * np.sin(1e6 * v), dtype=float)
    with pytest.raises(ValueError, match="products are inexact"):
        solve(noisy, np.ones(N))


def test_probes_that_fail_on_inexact_products_say_so():
    def difference(v):
        return 1e-5 * L @ v + 1e-13 * v**3

    post = solve(operator(difference), np.ones(N), steps=5)
    assert not post.guaranteed
    assert "inexact at the size of the probes" in post.calibration.problem


def saddle_point(noise=0.0, regularisation=0.0, viscosity=1.0):
    """Velocities and pressures. The first velocity meets the pressure only through ``noise``."""
    gradient = np.eye(N, 8, k=-1) - np.eye(N, 8, k=-2)
    gradient[1, 0], gradient[9, 7] = 0, 0
    gradient[0, :2] = noise
    A = np.block([[viscosity * L, gradient], [gradient.T, -regularisation * np.eye(8)]])
    return scipy.sparse.csr_array(A), np.r_[np.zeros(N), np.ones(8)]


@pytest.mark.parametrize("wrap", [lambda A: A, aslinearoperator])
@pytest.mark.parametrize(
    ("options", "is_exact"),
    [
        ({"noise": 1e-17}, True),
        ({"noise": 1e-17, "viscosity": 1e-6}, True),
        ({"noise": 1e-10}, False),
        ({"regularisation": 1e-17}, False),
    ],
)
def test_zeros_that_assembly_left_as_noise(options, is_exact, wrap):
    A, pressure = saddle_point(**options)
    assert deflate(as_system(wrap(A)), pressure).nullspace_is_exact == is_exact


def test_a_light_row_of_an_unsymmetric_matrix_is_judged_by_its_own_size():
    A, pressure = saddle_point(noise=1e-10)
    rows = scipy.sparse.diags_array(np.r_[1e-8, np.ones(N + 7)])
    assert not deflate(as_system(rows @ A), pressure).nullspace_is_exact
