"""A bound for every b and every step together, from a lower bound μ on the spectrum."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.core.calibration import FromMatrix
from calsolve.inference.core.laws import Bracket, ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.probes import default_budget
from calsolve.linalg.methods import certificate
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.stop import Gauge
from calsolve.linalg.monitors.radau import GaussRadau, Quadrature
from calsolve.linalg.norm_spec import ENERGY, NormSpec
from calsolve.linalg.operators.base import Diagonal
from calsolve.linalg.operators.fingerprint import Witness, fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import (
    concrete_unless,
    constant,
    exported,
    is_traced,
    refuted,
    require_concrete,
    xp,
)
from calsolve.linalg.vectors import Mask, Numbers, Values, along_rows, energy_norm, norm

RISK = 0.005
"""The chance that a certified μ is too large, unless the confidence asks for less."""
LEEWAY = 1e-10
"""The relative change that the preconditioner M may have, since the eigenvalue is that of MA."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Radau(FromMatrix):
    """The Gauss–Radau bound on CG's error.

    ``lambda_min`` is μ, a lower bound on the eigenvalues of MA, wrong with chance ``risk``. The
    error in this calibration's norm is at most ``stretch`` times that in the A-norm.
    """

    name: str = "radau"
    norm_spec: NormSpec = ENERGY
    assumption: ClassVar[str] = "lambda_min is below every eigenvalue"
    accepts: ClassVar[tuple[str, ...]] = ("lambda_min",)
    other_norms: ClassVar[tuple[str, ...]] = ("euclidean",)
    needs_definite: ClassVar[bool] = True
    sees_rounding: ClassVar[bool] = True
    has_complex_form: ClassVar[bool] = True
    can_stop: ClassVar[bool] = True

    lambda_min: Numbers
    stretch: Numbers
    risk: float

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        method.require_cg(cls.name)
        return method

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        matrix, M, mu = method.matrix, method.preconditioner, options.lambda_min
        euclidean, weights = options.norm.name == "euclidean", _diagonal(M)
        needs = {"MA": mu is None, "A": euclidean and weights is None}
        require_concrete(
            (method.solver, options.seed) if any(needs.values()) else (),
            "'radau' cannot certify an eigenvalue inside jit, vmap or grad. Calibrate "
            "beforehand, or pass lambda_min.",
        )

        def inputs(name: str) -> tuple[Values, float, int]:
            z = seeds.probe_vectors(
                options.seed, f"certificate of {name}", (matrix.n,), method.is_complex
            )
            return z, risk_for(options) / sum(needs.values()), default_budget(matrix.n)

        found = {}
        with concrete_unless(method.solver, options.seed):  # even if μ is traced
            if needs["MA"]:
                found["MA"] = certificate.of_product(matrix, M, *inputs("MA"))
            if needs["A"] and M is not None:
                found["A"] = certificate.of_matrix(matrix, M, *inputs("A"))
        mu = found["MA"].least if mu is None else mu
        least = (
            1.0 if not euclidean else found["A"].least if weights is None else mu / xp.max(weights)
        )
        scope = Scope(
            matrix.fingerprint,
            matrix.nullspace,
            next((one.witness for one in found.values()), None),
            None if M is None else M.fingerprint,
            None if M is None else _witness(matrix, M.original),
            LEEWAY,
        )
        return cls.of(options, mu, least, len(found), scope)

    @classmethod
    def of(cls, options: Options, mu: Numbers, least: Numbers, solves: int, scope: Scope) -> Self:
        """The calibration for lower bounds ``mu`` and ``least`` on the eigenvalues of MA and A.

        ``solves`` is the number of random solves that certified them. For the energy norm ``least``
        is 1. A bound of 0 says that its solve failed.
        """
        problem = (
            "No error bar: CG could not solve the system that certifies the least eigenvalue. A "
            "may be singular or indefinite. If it is not, pass a preconditioner or lambda_min."
        )
        if risk_for(options) < RISK:
            problem += " A high confidence needs a more accurate solve, so a lower one may do."
        return cls(
            scope=scope,
            norm_spec=options.norm,
            seed=options.seed,
            k=solves,
            problem=problem if refuted(_is_positive(mu) & _is_positive(least)) else None,
            lambda_min=mu,
            stretch=_positive_or_one(least) ** -0.5,
            risk=risk_for(options) if solves else 0.0,
        )

    @property
    def guaranteed(self) -> bool:
        return True

    @property
    def remark(self) -> str:
        value = "" if is_traced(self.lambda_min) else f", {self.lambda_min:.3g},"
        condition = f"provided that your lambda_min{value} is right"
        if self.risk:
            condition = (
                f"but for a chance of {100 * self.risk:.2g}%, so higher levels give no bound"
            )
        return (
            "The interval is conservative, not exact: it holds for every b and at every step "
            f"together, {condition}. That is for the norm alone, not for std or samples."
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.risk else (self.remark,)

    def can_give(self, confidence: float) -> bool:
        """Whether its bound holds with at least this chance."""
        return confidence <= 1 - self.risk + 1e-15

    def tightened(self, method: Method, confidence: float) -> Self:
        if self.problem or self.can_give(confidence):
            return self
        options = Options(seed=self.seed, norm=self.norm_spec, confidence=confidence)
        return self.learn_and_count(method, options)

    def tolerates(self, matrix: Matrix) -> Mask:
        assert self.fingerprint is not None
        change = norm(matrix.fingerprint.product - self.fingerprint.product)
        if self.scope.preconditioner is None:
            return change <= self.lambda_min / 100 * norm(fixed_vector(matrix.n, 1))
        # With a preconditioner, μ says nothing of how far A may change, so the witness decides.
        # Files before format 3 hold no witness, and a certificate from one allows no change.
        return True if self.scope.witness or not self.risk else change == 0

    def attach_monitor(self, method: Method) -> Method:
        return method.watched_by(GaussRadau(_positive_or_one(self.lambda_min)))

    def gauge(self, b: Values, confidence: float) -> Gauge:
        return Gauge(self.stretch)

    def error_bar(self, solved: Solved) -> ErrorBar:
        matrix, M, run = solved.method.matrix, solved.method.preconditioner, solved.run
        signs = np.sign(along_rows(fixed_vector(matrix.n, 2), solved.b))
        rounding = 2 * solved.noise * signs * (matrix.magnitudes(run.x) + xp.abs(solved.b))
        drift, rounding = constant((run.residual - run.findings.residual, rounding))
        if M is None:
            return self.bar_from(run.findings, norm(drift) + norm(rounding))
        # The drift is unrelated to the signs in ``rounding``, so one product measures both.
        gap = drift + rounding
        return self.bar_from(run.findings, 2**0.5 * energy_norm(gap, M.times(gap)))

    def bar_from(self, found: Quadrature, gap: Numbers) -> ErrorBar:
        """CG's bounds, widened by √(dᵀMd) for the gap d between its residual and the true one."""
        slack = self.stretch * gap / xp.sqrt(_positive_or_one(self.lambda_min))
        lower = found.lower_energy if self.norm == "energy" else found.lower_euclidean
        # The lower bound can be exact, so it too must give way to rounding.
        lower = xp.maximum((1 - 1e-6) * lower - slack, 0.0)
        upper = self.stretch * found.upper + slack
        # A column that disproves μ does so for all.
        valid = xp.all(xp.isfinite(upper) & (lower <= upper))
        if is_traced(self.lambda_min):  # a concrete one has been checked
            valid = valid & _is_positive(self.lambda_min)
            lower = xp.where(valid, lower, 0.0)
        law = Bracket(lower, upper, np.full(np.shape(upper), 1 - self.risk))
        if not refuted(valid):
            return ErrorBar(law, valid=valid, least=lower)
        remedy = "Lower it, or leave it out to have one certified."
        if self.risk:
            remedy = "Calibrate with another seed."
        problem = (
            f"No error bar: CG has found an eigenvalue below lambda_min = {self.lambda_min:.6g}."
        )
        return ErrorBar(law, valid=valid, problem=f"{problem} {remedy}", least=lower)


def risk_for(options: Options) -> float:
    """The chance that the certificates for these options may be wrong."""
    return min(RISK, 1 - options.confidence)


def _is_positive(bound: Numbers) -> Mask:
    return (bound > 0) & (bound < np.inf)


def _positive_or_one(bound: Numbers) -> Numbers:
    """A bound on the eigenvalues, or if it is void, a stand-in that keeps the arithmetic finite."""
    value: Numbers = exported(xp.where(_is_positive(bound), bound, 1.0))
    return value


def _witness(matrix: Matrix, M: Matrix) -> Witness:
    """The product of M with Au, for a fixed u, by which a change in M will show.

    In M's product with u itself, its largest eigenvalue could hide all the others.
    """
    Au = constant(matrix.fingerprint.product)[:, None]
    image = constant(M.times(Au))
    return Witness(Au, image, xp.full((1, 1), 1e8) / norm(image))


def _diagonal(M: Matrix | None) -> Values | None:
    """The preconditioner's diagonal, if it has nothing else. Then λ(A) ≥ λ(MA) / max Mᵢᵢ."""
    if M is None:
        return np.ones(1)
    if isinstance(M.operator, Diagonal):  # Jacobi's, for a traced A
        return M.operator.entries
    return M.diagonal.real if M.diagonal is not None and M.is_diagonal else None
