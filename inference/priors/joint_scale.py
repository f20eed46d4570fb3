"""Σ₀ = s(VVᵀ + P2), with s learnt from the solve itself: Lemma 6."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from calsolve.inference import conjugate
from calsolve.inference.calibration import Calibration, ErrorBar, Request, fingerprint
from calsolve.inference.laws import GammaRatio
from calsolve.inference.solved import Solved
from calsolve.linalg.methods import Method
from calsolve.linalg.vectors import norm


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class JointScale(Calibration):
    name: ClassVar[str] = "joint_scale"
    assumption: ClassVar[str] = (
        "the solution is as large outside the search space as inside it, direction for direction, "
        "which is far from true for Krylov methods"
    )
    accepts: ClassVar[tuple[str, ...]] = ("alpha", "beta", "point")
    counts_directions: ClassVar[bool] = True

    alpha: float
    beta: float
    point: str | None

    @classmethod
    def learn(cls, method: Method, steps: int, request: Request) -> Self:
        return cls(
            fingerprint=fingerprint(method.matrix),
            seed=request.seed,
            alpha=request.alpha,
            beta=request.beta,
            point=request.point,
        )

    def error_bar(self, solved: Solved) -> ErrorBar:
        # In an orthonormal basis V, ‖δ‖ = ‖x̃ − x₀‖, so no basis is needed.
        step = solved.run.x if solved.x0 is None else solved.run.x - solved.x0
        m = np.broadcast_to(solved.m.max(), solved.m.shape)
        scale = conjugate.update(self.alpha, self.beta, m, norm(step))
        q = conjugate.degrees_of_freedom(len(step), m)
        if not np.all(scale.alpha > 0):
            raise ValueError("'joint_scale' learns from the solve, so it needs at least one step.")
        return ErrorBar(GammaRatio.of(scale, q, self.point))
