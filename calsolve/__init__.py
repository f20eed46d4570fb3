"""Solve Ax = b approximately, and say truthfully how wrong the answer is.

Importing calsolve turns on float64 in JAX. Names load on first use, so that a plain solve
imports no JAX, NumPyro, ArviZ or Matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

from calsolve.on_import import configure_jax, register_waiting_pytrees, with_jax

configure_jax(jax_enable_x64=True)
with_jax(register_waiting_pytrees)

if TYPE_CHECKING:
    from calsolve import linalg, models, plots
    from calsolve.inference import alignment, conjugate
    from calsolve.inference.core.calibration import Calibration
    from calsolve.inference.core.judgement import Status
    from calsolve.inference.experiments.experiment import experiment
    from calsolve.inference.experiments.family import Family
    from calsolve.inference.mcmc.fit import fit
    from calsolve.inference.predictive import predictive
    from calsolve.inference.priors.plan import prior
    from calsolve.inference.solve.calibrate import calibrate
    from calsolve.inference.solve.posterior import Posterior
    from calsolve.inference.solve.solve import certify, solve
    from calsolve.inference.validation.compare import compare
    from calsolve.inference.validation.sbc import check_sampler
    from calsolve.inference.validation.suite import validate
    from calsolve.inference.validation.verdict import check_derivation
    from calsolve.io.reading import read_matrix, read_vector
    from calsolve.io.saving import load, save
    from calsolve.plots.report import write_report
    from calsolve.reproducing import reproduce

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "Family",
    "Posterior",
    "Status",
    "alignment",
    "calibrate",
    "certify",
    "check_derivation",
    "check_sampler",
    "compare",
    "conjugate",
    "experiment",
    "fit",
    "linalg",
    "load",
    "models",
    "plots",
    "predictive",
    "prior",
    "read_matrix",
    "read_vector",
    "reproduce",
    "save",
    "solve",
    "validate",
    "write_report",
]

_ADAPTERS = ("lineax", "petsc", "scipy")
"""Not in ``__all__``: ``import *`` must neither need these libraries nor take their names."""
_MODULES = {
    "alignment": "inference.alignment",
    "conjugate": "inference.conjugate",
    "linalg": "linalg",
    "models": "models",
    "plots": "plots",
}
_HOMES = {
    "Calibration": "inference.core.calibration",
    "Family": "inference.experiments.family",
    "Posterior": "inference.solve.posterior",
    "Status": "inference.core.judgement",
    "calibrate": "inference.solve.calibrate",
    "certify": "inference.solve.solve",
    "check_derivation": "inference.validation.verdict",
    "check_sampler": "inference.validation.sbc",
    "compare": "inference.validation.compare",
    "experiment": "inference.experiments.experiment",
    "prior": "inference.priors.plan",
    "fit": "inference.mcmc.fit",
    "load": "io.saving",
    "predictive": "inference.predictive",
    "read_matrix": "io.reading",
    "read_vector": "io.reading",
    "reproduce": "reproducing",
    "save": "io.saving",
    "solve": "inference.solve.solve",
    "validate": "inference.validation.suite",
    "write_report": "plots.report",
}


def __getattr__(name: str) -> Any:
    if name in _ADAPTERS:
        return importlib.import_module(f"calsolve.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'calsolve' has no attribute {name!r}")
    module = importlib.import_module(f"calsolve.{(_MODULES | _HOMES)[name]}")
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
