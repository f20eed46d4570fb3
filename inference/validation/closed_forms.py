"""The exact check of a closed form, on experiments that differ in all that a formula may read.

A slip can vanish for one number of solves, for a large system, or for a start at zero.
"""

from dataclasses import replace
from typing import NamedTuple

from numpyro import handlers

from calsolve.inference import seeds
from calsolve.inference.core.options import Options, Prior
from calsolve.inference.experiments.experiment import experiment
from calsolve.inference.mcmc import nuts, prediction, sites
from calsolve.inference.mcmc.nuts import NO_SAMPLER
from calsolve.inference.priors.kept_probes import kept_probes
from calsolve.inference.priors.lookahead import Lookahead
from calsolve.inference.priors.plan import BuiltIn, Plan, prior
from calsolve.inference.priors.probes import Probes
from calsolve.inference.priors.regression import Regression
from calsolve.inference.priors.spectral import Spectral
from calsolve.inference.validation import trees
from calsolve.inference.validation.density_ratio import Exact, ExactCheck, check_exactly
from calsolve.inference.validation.intervals import PROPER
from calsolve.inference.validation.levels import tiny_projection
from calsolve.inference.validation.scenarios import SCENARIOS
from calsolve.inference.validation.verdict import NotApplicable, Verdict
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.projection import Projection
from calsolve.models import Experiment

MANY = 30
"""The number of solves that ``calibrate`` gives a model by default."""


class Setting(NamedTuple):
    """k solves by a projection or a Krylov method. ``moved`` says that x0 is not zero."""

    method: Method | Projection
    k: int
    moved: bool
    modes: int | None = None

    def data(self, seed: int) -> Experiment:
        """The solves, as a model's data."""
        method, A = self.method, self.method.matrix
        x0 = seeds.normal(seed, "start", (A.n,)) if self.moved else None
        if isinstance(method, Projection):
            return experiment(A, method=method, k=self.k, x0=x0, seed=seed, modes=self.modes)
        return experiment(
            A,
            method=method.solver.name,
            steps=method.steps,
            reorthogonalize=method.solver.name == "cg",  # derivations assume exact arithmetic
            k=self.k,
            x0=x0,
            seed=seed,
        )

    def __str__(self) -> str:
        return f"n = {self.method.matrix.n}, k = {self.k}, x0 {'≠' if self.moved else '='} 0"


def check_closed_form(
    model: Prior, method: Method | Projection, k: int, seed: int, least_k: int = 1
) -> Verdict:
    """Check a model's closed form exactly, on the system of ``method`` and on a tiny one.

    The verdict has one row for each claim, which is its worst case, and none if nothing is claimed.
    The model is never given fewer than ``least_k`` solves.
    """
    many = [Setting(method, max(k, MANY), moved) for moved in (False, True)]
    found = {str(setting): _check(model, setting.data(seed), seed) for setting in many}
    if not any(check.rows or check.unchecked for check in found.values()):
        return Verdict((), NO_SAMPLER)
    holds_for_many = all(map(_holds, found.values()))
    unchecked = []

    def add(setting: Setting) -> None:
        data = setting.data(seed)
        error = None
        try:
            check = _check(model, data, seed)
        except Exception as raised:  # a formula for no posterior can raise anything
            error = raised
        if (error or not _holds(check)) and _has_improper_prior(model, data):
            if not holds_for_many:
                return
            if not nuts.sample(model, (data,), seed).diagnostics().converged:
                unchecked.append(
                    f"The closed form was not checked at {setting}, where the improper prior "
                    "seems to leave no posterior: NUTS does not converge."
                )
                return
        if error:
            raise error
        found[str(setting)] = check

    if k < MANY:
        add(Setting(method, max(k, least_k), False))
    for count, moved in (least_k, True), (least_k + 2, False):
        setting = Setting(_tiny(method), count, moved)
        try:
            add(setting)
        except Exception as error:  # the model may hold arrays of the size of the user's A
            unchecked.append(
                f"The closed form was not checked at {setting}: it raised {type(error).__name__}."
            )
            add(setting._replace(method=method))

    names = dict.fromkeys(row.name for check in found.values() for row in check.rows)
    unchecked += [sentence for check in found.values() for sentence in check.unchecked]
    rows = tuple(_worst(name, found) for name in names)
    return Verdict(rows, NO_SAMPLER, unchecked=tuple(dict.fromkeys(unchecked)))


def check_ours(plan: Plan, method: Method, projection: Projection, k: int, seed: int) -> Verdict:
    """Check a built-in prior's closed form exactly, also with α, β > 0 if it takes those."""
    kind = plan.kind
    if kind is Probes:
        if method.matrix.adjoint is None:
            raise NotApplicable("The probes need the transpose of A, and this operator has none.")
        if problem := kept_probes(method, Options(seed=seed)).problem:
            raise NotApplicable(problem)
    if kind is Spectral and method.matrix.asymmetry:
        raise NotApplicable(f"It needs a symmetric A, but {method.matrix.asymmetry}.")
    if kind is Regression:
        SCENARIOS[kind.name](projection, k)  # which refuses an A that leaves nothing to regress
    least_k = getattr(kind, "least_k", 1)
    # A fixed projection leaves an error on any matrix, but only CG has next steps.
    solver = method if kind is Lookahead else projection
    verdict = check_closed_form(BuiltIn(kind, plan.options), solver, k, seed, least_k)
    if plan.options.chosen or "alpha" not in kind.accepts:
        return verdict
    proper = prior(kind.name, alpha=PROPER["alpha"], beta=PROPER["beta"])
    setting = Setting(tiny_projection(), least_k + 2, True, modes=3)
    found = {str(setting): _check(proper, setting.data(seed), seed)}
    rows = [_worst(row.name, found) for row in found[str(setting)].rows]
    renamed = [row._replace(name=f"{row.name}, α, β > 0") for row in rows]
    return replace(verdict, checks=(*verdict.checks, *renamed))


def _tiny(method: Method | Projection) -> Method | Projection:
    tiny = tiny_projection()
    return tiny if isinstance(method, Projection) else MethodSpec("cg", tiny.m).bind(tiny.matrix)


def _check(model: Prior, data: Experiment, seed: int) -> ExactCheck:
    with trees.quietly():
        claim = prediction.closed_form(model, data)
        if claim is None:
            return ExactCheck((), (), None)
        return check_exactly(model, (data,), claim, seed)


def _holds(check: ExactCheck) -> bool:
    return all(row.passed for row in check.rows)


def _has_improper_prior(model: Prior, data: Experiment) -> bool:
    """Whether a latent site cannot be drawn from, or has a masked density, as flat priors do."""

    def is_masked() -> bool:
        found = handlers.trace(handlers.seed(model, 0)).get_trace(data).values()
        latent = [site for site in found if site["type"] == "sample" and not site["is_observed"]]
        return any(type(site["fn"]).__name__ == "MaskedDistribution" for site in latent)

    try:
        return sites.abstractly(is_masked)
    except NotImplementedError:
        return True


def _worst(name: str, found: dict[str, ExactCheck]) -> Exact:
    """One row for all experiments: its first failure, or if none, its narrowest pass.

    A failure also names the other experiments in which the row fails.
    """
    rows = {where: row for where, check in found.items() for row in check.rows if row.name == name}
    failed = [where for where, row in rows.items() if not row.passed]
    if not failed:
        return max(rows.values(), key=lambda row: row.distance / row.tolerance)
    first, *others = failed
    fault = f"At {first}: {rows[first].fault}"
    if others:
        fault += f" It also fails at {'; '.join(others)}."
    if held := [where for where in rows if where not in failed]:
        fault += f" It holds at {'; '.join(held)}."
    return rows[first]._replace(fault=fault)
