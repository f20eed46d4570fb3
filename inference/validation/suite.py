"""``validate``: every prior against its derivation and its real intervals, on one matrix."""

from __future__ import annotations  # so that help() shows the names of the aliases

import functools
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from calsolve.inference import seeds
from calsolve.inference.core.options import Options
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.experiments.family import Family
from calsolve.inference.mcmc.nuts import NO_SAMPLER
from calsolve.inference.priors.plan import Plan, Priors, by_name
from calsolve.inference.progress import Progress, reporting, track
from calsolve.inference.seeds import Seed
from calsolve.inference.validation import bounds, intervals, subjects, trust
from calsolve.inference.validation.closed_forms import check_closed_form, check_ours
from calsolve.inference.validation.derivations import CASES, independent_projection
from calsolve.inference.validation.levels import LEVEL_CHECKS
from calsolve.inference.validation.norm_models import NORM_CHECKS
from calsolve.inference.validation.other_norms import probes_in_other_norms
from calsolve.inference.validation.paper import check_case, check_krylov
from calsolve.inference.validation.sampled import Examination
from calsolve.inference.validation.scenarios import LEAST_EXAMPLES, SCENARIOS
from calsolve.inference.validation.stalls import stopping_on_a_stall
from calsolve.inference.validation.trust import Trust
from calsolve.inference.validation.verdict import (
    FALSE_ALARM,
    Check,
    NotApplicable,
    Row,
    Verdict,
    share_false_alarm,
)
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.roots import inverse_root
from calsolve.linalg.types import MatrixLike, NormLike

BOUNDS = {"lookahead": bounds.lookahead, "radau": bounds.radau, "adaptive": bounds.adaptive}


@dataclass(frozen=True, repr=False)
class Validation:
    """The result of :func:`validate`. Printing it gives a table, and it is true if it ``passed``.

    Attributes:
        verdicts: For each prior, the checks that a correct implementation must pass, and the
            DataTrees behind them.
        findings: For each prior, the paper's tests for ``method``. A misfit here is a fact about
            Krylov methods, and does not fail the validation.
        skipped: For each prior that does not apply, or had a check left out, the reason. It names
            each site, or dependence, that the exact check did not cover.
        trust: For each prior, how often its 90% intervals held in real solves by ``method``:
            ``rough`` and ``smooth`` for two kinds of solution, and an ``answer`` in words.
            A prior whose closed form is wrong has none.
        matrix: The matrix in a few words, for the title of a report.
    """

    n: int
    steps: int
    k: int
    method: str
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    findings: dict[str, list[Check]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    false_alarm: float = FALSE_ALARM
    trust: dict[str, Trust] = field(default_factory=dict)
    matrix: str = "A"

    @property
    def passed(self) -> bool:
        """Whether the derivations are right. It does not say that a prior suits the method."""
        return all(self.verdicts.values())

    def __bool__(self) -> bool:
        return self.passed

    @property
    def recommended(self) -> str | None:
        """The calibration to use, of those whose checks passed and whose intervals held.

        They must hold for both kinds of solution. If none does, it is ``None``.
        """
        return trust.best({name: one for name, one in self.trust.items() if self.verdicts[name]})

    def conclusions(self) -> dict[str, str]:
        """The two questions that a validation answers, with the answers."""
        failed = [name for name, verdict in self.verdicts.items() if not verdict]
        right = (
            f"No. Checks failed for {', '.join(failed)}."
            if failed
            else "Yes. Every check passed on systems that meet its prior's own assumptions."
        )
        right += f" A correct implementation fails at most 1 time in {1 / self.false_alarm:,.0f}."
        use = f"Use {self.recommended}." if self.recommended else "Use none of these; try probes."
        if not self.trust:
            use = "That was not measured. It needs a prior whose checks passed."
        for answer in trust.ANSWERS:
            held = [
                f"{name} ({one.shares})" if one.grade > 1 else name
                for name, one in self.trust.items()
                if one.answer == answer
            ]
            use += f" {answer.capitalize()}: {', '.join(held)}." if held else ""
        if any(one.grade > 1 for one in self.trust.values()):
            use += " In brackets is how often 90% intervals held, for rough and smooth solutions."
        solve = f"{self.steps} steps of {self.method.upper()} on this matrix"
        return {
            "Are the derivations right?": right,
            f"Can the error bars be trusted for {solve}?": use,
        }

    def rows(self) -> list[dict[str, Any]]:
        """One record per check. Its ``fault`` says where a wrong closed form is wrong."""
        rows = []
        for prior, verdict in self.verdicts.items():
            own = "independent" if "independent" in verdict.trees else "any"
            groups = [(own, verdict.checks, "ok", "FAILED")]
            groups.append((self.method, tuple(self.findings.get(prior, ())), "fits", "misfit"))
            for subspaces, tests, good, bad in groups:
                rows += [
                    {
                        "prior": prior,
                        "check": test.name,
                        "subspaces": subspaces,
                        "distance": test.distance,
                        "tolerance": test.tolerance,
                        "coverage": test.coverage,
                        "result": good if test.passed else bad,
                        "fault": getattr(test, "fault", None),
                    }
                    for test in tests
                ]
        return rows

    def summary(self) -> list[str]:
        """A line for each prior, each failure in full, and the conclusions."""
        lines = []
        rows = self.rows()
        for prior, verdict in self.verdicts.items():
            passed = sum(check.passed for check in verdict.checks)
            line = f"{prior}: {passed} of {len(verdict.checks)} checks passed"
            if verdict.sampler.draws:
                line += f"; NUTS: {verdict.sampler}"
            if not verdict.sampler.converged:
                line += "; NOT CONVERGED"
            own = [row for row in rows if row["prior"] == prior]
            if any(row["result"] == "misfit" for row in own):
                line += f"; misfit for {self.method}"
            lines.append(line)
            for row in own:
                if row["result"] == "FAILED":
                    gap, limit = figure(row["distance"]), figure(row["tolerance"])
                    failure = f"FAILED {row['check']}: gap {gap}, limit {limit}."
                    lines.append(_indented(f"{failure} {row['fault'] or ''}"))
        for prior, reason in self.skipped.items():
            lines.append(
                textwrap.fill(f"Left out for {prior}: {reason}", 100, subsequent_indent="  ")
            )
        lines.append("Each check sees a fault only if it is larger than that check's limit.")
        lines.append("PASSED." if self.passed else "FAILED.")
        if any(row["result"] == "misfit" for row in rows):
            lines[-1] += f" A misfit for {self.method} is a finding, not a failure."
        for question, answer in self.conclusions().items():
            lines.append(f"\n{question}\n{textwrap.fill(answer, 100)}")
        return lines

    def __repr__(self) -> str:
        line = "{:<13} {:<30} {:<12} {:>6} {:>6} {:>7}  {}".format
        lines = [
            f"n = {self.n}, m = {self.steps}, k = {self.k}",
            line("prior", "check", "subspaces", "gap", "limit", "in 90%", "result"),
        ]
        for row in self.rows():
            names = row["prior"], row["check"], row["subspaces"]
            numbers = figure(row["distance"]), figure(row["tolerance"])
            coverage = f"{row['coverage']:.2f}".replace("nan", "-")
            lines.append(line(*names, *numbers, coverage, row["result"]))
        return "\n".join(lines + self.summary())


def figure(value: float) -> str:
    """A gap or a limit in six characters or so. Those of an exact check span many decades."""
    if value == 0 or 0.001 <= value < 100:
        return f"{value:.3f}"
    return f"{value:.0e}"


def _indented(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    ")


def validate(
    A: MatrixLike | None = None,
    *,
    steps: int | None = None,
    k: int = 2,
    seed: Seed = 0,
    n: int | None = None,
    progress: Progress | None = None,
    priors: Priors | None = None,
    sampler: SamplerOptions | None = None,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
) -> Validation:
    """Check each prior's derivation, and the intervals that real solves get from it.

    The result answers two questions: whether the derivations are right (``passed``), and whether
    the intervals hold under CG or GMRES on this matrix (``trust`` and ``recommended``).

    A closed form is first checked exactly against its model's density, for several k, with x0 zero
    and not, on this matrix and a tiny one. If it is right, it is also compared with the draws of
    NUTS. The paper's three priors also get its χ² and F tests.

    The closed form of a model of your own is its ``closed_form`` attribute: a function of the data
    that is a NumPyro guide, or that returns a dict of posterior distributions by site. A model with
    none gets simulation-based calibration.

    Args:
        A: Any matrix that :func:`solve` takes. The default is a Poisson problem with n = 400.
        steps: m, the number of search directions. The default is 20, or n/4 if that is less.
        k: The number of calibration solves, or of probes, for which the derivations are checked.
            A prior that needs more gets its least. ``trust`` is for each prior's default k.
        n: The size of A, if it is a function.
        progress: Called as ``progress(done, total, name)``. By default a terminal or a notebook
            shows a bar.
        priors: Names and NumPyro models, as for :func:`compare`. The default is all of calsolve's.
        sampler: As for :func:`calibrate`, for every run of NUTS.
        norm, outputs: As for :func:`solve`. ``trust`` is then measured in that norm, and the priors
            that have no error bar in it are skipped.
    """
    if isinstance(A, Family):
        raise TypeError("validate takes one matrix. To try priors on a Family, use compare.")
    named = by_name(priors)
    sampler = Options.of({"sampler": sampler}).sampler
    matrix = as_real_matrix(subjects.default_matrix() if A is None else A, n)
    asked = NormSpec.read(norm, outputs, matrix.n, A)
    if asked:  # a fault in the norm is no reason to skip one prior after another
        Plan.of("probes", norm=asked).options.norm.on(matrix)
    m = max(min(20, matrix.n // 4), 1) if steps is None else checks.integer("steps", steps, 1)
    k = checks.integer("k", k, 1)
    if m >= matrix.n:
        raise ValueError(
            f"The priors need n − m > 0, but m = {m} and n = {matrix.n}. "
            "Take fewer steps, or a larger matrix."
        )
    what = f"Validation with {m:,} steps and k = {k:,}"
    checks.require_memory(12 * matrix.n * (m + k), what, "Lower them.")
    not_definite = _why_not_definite(matrix)
    method = MethodSpec("gmres" if not_definite else "cg", m).bind(matrix)
    rng = seeds.generator(seed, "subspaces")
    # Only our own priors need it, and it takes a second to compile.
    projection = functools.cache(lambda: independent_projection(matrix, m, rng, not not_definite))
    about = subjects.DEFAULT_NAME if A is None else subjects.describe(matrix)
    result = Validation(matrix.n, m, k, method.solver.name, matrix=about)
    with reporting("validating", progress) as report:
        for name, prior in track(named, report):
            own_seed = int(seeds.generator(seed, name).integers(2**63))
            subject = Examination(prior, method, k, own_seed, sampler)
            try:
                if subject.plan.kind.needs_definite and not_definite:
                    raise NotApplicable(not_definite)
                if asked and not subject.plan.kind.serves(asked):
                    raise NotApplicable(f"It has no error bar in the norm {asked.label}.")
                _examine(name, subject, asked, projection, FALSE_ALARM / len(named), result)
            except NotApplicable as reason:
                subject.skipped.append(str(reason))
            if subject.skipped:
                result.skipped[name] = " ".join(subject.skipped)
    if not result.verdicts:
        raise ValueError(f"No prior applies. {' '.join(dict.fromkeys(result.skipped.values()))}")
    return result


def _examine(
    name: str,
    subject: Examination,
    norm: NormSpec | None,
    projection: Callable[[], Projection],
    false_alarm: float,
    result: Validation,
) -> None:
    """Add one prior's verdict, findings and trust to the result. ``norm`` is for real solves."""
    plan = subject.plan
    is_ours = plan.options.model is None and not plan.options.chosen
    verdict = _closed_forms(subject, projection)
    subject.skipped += verdict.unchecked
    if not verdict:
        subject.skipped.append("The closed form is wrong, so the other checks were not run.")
        result.verdicts[name] = verdict
        return
    sampled = _ours(name, subject, projection(), result) if is_ours else subject.verdict()
    tests = share_false_alarm((*verdict.checks, *sampled.checks), false_alarm)
    verdict = replace(sampled, checks=tests, unchecked=verdict.unchecked)
    result.verdicts[name] = verdict
    if verdict.sampler.converged and (is_ours or verdict.trees):
        subject = replace(subject, norm=norm)
        result.trust[name], finding = trust.measure(subject)
        if not is_ours:
            result.findings[name] = [finding]


def _closed_forms(subject: Examination, projection: Callable[[], Projection]) -> Verdict:
    """The exact check of a prior's closed form, if it has one."""
    plan, k, seed = subject.plan, subject.k, subject.seed
    if not hasattr(plan.model, "closed_form"):
        return Verdict((), NO_SAMPLER)
    if plan.options.model:
        return check_closed_form(subject.model, subject.method, k, seed)
    return check_ours(plan, subject.method, projection(), k, seed)


def _ours(name: str, subject: Examination, projection: Projection, result: Validation) -> Verdict:
    """The checks on a derivation, and then those on the intervals that it gives."""
    kind, verdict = subject.plan.kind.name, Verdict((), NO_SAMPLER)
    method, k, seed, sampler = subject.method, subject.k, subject.seed, subject.sampler
    tests: list[Row] = []
    if kind in BOUNDS:
        return replace(verdict, checks=tuple(BOUNDS[kind](method, seed)))
    if kind in CASES:
        case = CASES[kind](projection, k)
        verdict, replicates = check_case(case, seed, FALSE_ALARM, sampler=sampler)
        if krylov := check_krylov(case, method, replicates, seed):
            result.findings[name], verdict.trees[result.method] = krylov
    elif kind in NORM_CHECKS:
        verdict = NORM_CHECKS[kind](method, seed, FALSE_ALARM, sampler)
    elif kind == "spectral":  # a few scales and one for the rest are as hard a test as n scales
        subject = replace(subject, modes=max(min(4, method.matrix.n - 2), 1))
    if subject.plan.model and not verdict.trees:  # its posterior is checked on a real experiment
        verdict, tests = subject.verdict(simulate=False), list(verdict.checks)
    if kind in SCENARIOS:
        scenario = SCENARIOS[kind](projection, max(k, LEAST_EXAMPLES.get(kind, 1)))
        tests.append(intervals.coverage(intervals.Subject(kind, projection, scenario), seed))
        tests += LEVEL_CHECKS[kind](projection, k, seed, sampler)
    if kind == "probes":
        tests += [*probes_in_other_norms(), stopping_on_a_stall(k, seed)]
    return replace(verdict, checks=(*verdict.checks, *tests))


def _why_not_definite(matrix: Matrix) -> str | None:
    try:
        inverse_root(matrix)
    except ValueError as error:
        return str(error)
    return None
