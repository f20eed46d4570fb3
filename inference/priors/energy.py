"""Σ₀ = VVᵀ + sYYᵀ with YᵀAY = I, for the error in the A-norm."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from calsolve.inference import conjugate
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread, even_in_energy
from calsolve.inference.priors.null_scale import NullScale
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.norm_spec import ENERGY, NormSpec
from calsolve.linalg.roots import NotPositiveDefinite

if TYPE_CHECKING:
    from calsolve.models import Experiment


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Energy(NullScale):
    """``null_scale``, with errors measured and spread in the A-norm."""

    name: str = "energy"
    norm_spec: NormSpec = ENERGY
    needs_definite: ClassVar[bool] = True

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.energy import of_experiment

        of_experiment(data, options.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        assert data.error is not None
        assert data.n is not None
        size = np.sqrt(np.sum(data.energy_space.quadratic(data.error)))
        count = data.count * conjugate.degrees_of_freedom(data.n, data.m)
        return {"s": conjugate.update(options.alpha, options.beta, count, size).law}

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        matrix = method.matrix
        matrix.require_symmetric("The 'energy' prior", "Use calibration='null_scale'.")
        if not matrix.looks_positive_definite and matrix.diagonal is not None:
            i = matrix.diagonal.argmin()
            raise NotPositiveDefinite(f"A[{i}, {i}] = {matrix.diagonal[i]:g}")
        if not method.is_galerkin:
            raise ValueError(
                f"The 'energy' prior needs W = V, which method {method.solver.name!r} does not "
                "have here. Use method='cg', or calibration='null_scale'."
            )
        return super().prepare(method, k)

    def spread(self, solved: Solved) -> Spread:
        return even_in_energy(solved)
