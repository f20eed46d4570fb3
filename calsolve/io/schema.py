"""The saved format: every record that a file can hold, and the fields that it stores.

These names are the format, and never change with the code. To store an attribute under another
name, write ``stored=attribute``. To add or remove a field, raise ``FORMAT`` and extend ``migrate``.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from calsolve.inference.core.laws import (
    Bracket,
    Draws,
    ErrorBar,
    GammaRatio,
    LogStudent,
    Stopped,
    Widened,
)
from calsolve.inference.core.scope import Scope
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.bare import Bare, NoLaw
from calsolve.inference.priors.fitted import Fitted
from calsolve.inference.priors.lookahead import WeightedChi
from calsolve.inference.priors.quantity import QuantityError
from calsolve.inference.priors.radau import LEEWAY
from calsolve.inference.priors.rank import Ranks
from calsolve.linalg.methods.binding import METHODS, MethodSpec
from calsolve.linalg.methods.solver import Restarts, Run
from calsolve.linalg.monitors.adaptive import Estimate
from calsolve.linalg.monitors.features import ArnoldiSigns, CGSigns
from calsolve.linalg.monitors.lookahead import Increments
from calsolve.linalg.monitors.radau import Quadrature
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.operators.fingerprint import Fingerprint, Witness
from calsolve.linalg.vectors import Numbers, norm

FORMAT = 4


class Record(NamedTuple):
    """A class, and for each stored name the attribute that holds it."""

    kind: Callable[..., Any]
    fields: dict[str, str]

    @staticmethod
    def of(kind: Callable[..., Any], fields: str) -> "Record":
        pairs = (field.partition("=") for field in fields.split())
        return Record(kind, {stored: attribute or stored for stored, _, attribute in pairs})


_COMMON = "norm=norm_spec scope seed k method steps products problem"
_EXAMPLES = "spec norms largest_residual draws"
_OWN = {
    "probes": (
        "vectors residual_norms rounding examples alpha beta point scale_prior sampler guard leak"
    ),
    "null_scale": f"{_EXAMPLES} q alpha beta point",
    "joint_scale": "alpha beta point scale_prior sampler",
    "energy": f"{_EXAMPLES} q alpha beta point",
    "spectral": f"{_EXAMPLES} eigenvalues eigenvectors eigensolver sizes rest alpha beta",
    "lookahead": "",
    "log_scale": _EXAMPLES,
    "effective_dof": f"{_EXAMPLES} dof",
    "rank": _EXAMPLES,
    "regression": (
        "spec norms largest_residual features user_features alpha beta quantity=quantity_error"
    ),
    "radau": "lambda_min stretch risk",
    "adaptive": "",
}
RECORDS = {
    **{name: Record.of(CALIBRATIONS[name], f"{_COMMON} {own}") for name, own in _OWN.items()},
    "model": Record.of(
        Fitted,
        f"{_COMMON} name spec norms posterior=samples data_shape=shape checksum features "
        "user_features largest_residual",
    ),
    "none": Record.of(Bare, _COMMON),
    "scope": Record.of(
        Scope, "matrix nullspace witness preconditioner preconditioner_witness leeway is_family"
    ),
    "norm": Record.of(NormSpec, "name fingerprint entries"),
    "method_spec": Record.of(MethodSpec, "method preconditioner reorthogonalize restart"),
    "fingerprint": Record.of(Fingerprint, "digest product"),
    "witness": Record.of(Witness, "vectors images weights"),
    "quantity": Record.of(QuantityError, "features log_sizes mean scale values"),
    "run": Record.of(
        Run,
        "x residual residual_norm x_norm b_norm steps flag products extra=findings backend "
        "restarts",
    ),
    "restarts": Record.of(Restarts, "steps x residual"),
    "increments": Record.of(Increments, "vectors norms"),
    "cg_signs": Record.of(CGSigns, "smoothed_residual over_ritz stride"),
    "arnoldi_signs": Record.of(ArnoldiSigns, "earlier_residual stride"),
    "quadrature": Record.of(Quadrature, "upper lower_energy lower_euclidean residual"),
    "estimate": Record.of(Estimate, "upper residual_norm"),
    "error_bar": Record.of(ErrorBar, "law floor valid problem settled least"),
    "gamma_ratio": Record.of(GammaRatio, "unit top bottom"),
    "stopped": Record.of(Stopped, "unit top bottom share drift"),
    "widened": Record.of(Widened, "inner slack"),
    "no_law": Record.of(NoLaw, ""),
    "log_student": Record.of(LogStudent, "median width df"),
    "draws": Record.of(Draws, "values"),
    "ranks": Record.of(Ranks, "values"),
    "weighted_chi": Record.of(WeightedChi, "deviations"),
    "bracket": Record.of(Bracket, "lower upper level"),
}
"""Besides these, a file may hold a "group" of named fields, a "csr" matrix, a "distribution", and a
"complex" array as its two parts."""


def migrate(version: int, record: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record in an earlier format, as they are in this one."""
    if version < 2 and record in _OWN:
        fields = {**fields, "nullspace": None, "preconditioner": None}
    if version < 3 and record in (*_OWN, "model"):
        absent = dict.fromkeys(("witness", "preconditioner_witness", "sampler", "guard"))
        own = "energy" if record in ("energy", "lookahead", "adaptive") else "euclidean"
        spec = NormSpec(fields.get("norm", own))
        fields = {**fields, **absent, "norm": spec, "user_features": 0, "leak": 0.0}
        fields["spec"] = _spec_in(fields["method"] or "")
    if version < 3 and record == "run":
        fields = {**fields, "backend": None}
    if version < 3 and record == "estimate":
        fields = {**fields, "residual_norm": None}
    if version < 4 and record in (*_OWN, "model", "none"):
        fields = {**fields, "scope": _scope_in(record, fields), "largest_residual": None}
    if version < 4 and record == "model":
        fields = {**fields, "data_shape": [*fields["data_shape"], None]}
    if version < 4 and record == "run":
        fields = {**fields, "restarts": None}
    if version < 4 and record == "error_bar":
        fields = {**fields, "least": _least_in(fields["law"])}
    return fields


def _scope_in(record: str, fields: dict[str, Any]) -> Scope:
    """The calibration's ``Scope``, whose parts formats 1 to 3 kept among its own fields."""
    leeway = 1e-4 if fields["preconditioner"] else None
    return Scope(
        fields["fingerprint"],
        fields["nullspace"],
        fields["witness"],
        fields["preconditioner"],
        fields.get("preconditioner_witness"),
        LEEWAY if record == "radau" else leeway,
        is_family=fields["fingerprint"] is None and "norms" in fields,
    )


def _least_in(law: object) -> Numbers:
    """An error bar's ``least``, which formats 1 to 3 did not store apart from its law."""
    if isinstance(law, WeightedChi):
        return norm(law.deviations)
    return law.lower if isinstance(law, Bracket) else 0.0


def _spec_in(label: str) -> MethodSpec | None:
    """The ``MethodSpec`` behind a label such as "gmres(restart=20)", for formats 1 and 2."""
    name, restart = re.split(r"\W", label)[0], re.search(r"restart=(\d+)", label)
    options = "jacobi" if "Jacobi" in label else None, "reorthogonalize" in label
    return (
        MethodSpec(name, None, *options, int(restart[1]) if restart else None)
        if name in METHODS
        else None
    )
