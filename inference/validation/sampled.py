"""The verdict on a NumPyro model of the user's own, or on one of ours that needs NUTS."""

from dataclasses import dataclass, field
from typing import Any

import numpyro
from numpyro import handlers
from numpyro.distributions import ImproperUniform

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.options import Prior
from calsolve.inference.core.sampler import DEFAULT, SamplerOptions
from calsolve.inference.experiments.experiment import experiment
from calsolve.inference.mcmc import fit, nuts, prediction, sites
from calsolve.inference.mcmc.conditioning import Forecast
from calsolve.inference.mcmc.layout import TARGETS, Layout, describe_peek, peeking_sites
from calsolve.inference.mcmc.nuts import NO_SAMPLER, Chains
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.inference.priors import tables
from calsolve.inference.priors.plan import BuiltIn, Plan
from calsolve.inference.solve.calibrate import calibrate
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.solve import solve
from calsolve.inference.validation import intervals, sbc, trees
from calsolve.inference.validation.verdict import (
    Agreement,
    Check,
    NotApplicable,
    Row,
    Verdict,
    check_claims,
)
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.norm_spec import NormSpec
from calsolve.models import Experiment

SBC_TRIALS = 80


@dataclass
class Examination:
    """The checks on one prior, for a method and k examples. ``skipped`` says what was left out.

    ``norm`` is that of real solves, if it is not the prior's own. ``modes`` is an option.
    """

    prior: str | Prior
    method: Method
    k: int
    seed: int
    sampler: SamplerOptions | None = None
    norm: NormSpec | None = None
    modes: int | None = None
    skipped: list[str] = field(default_factory=list)

    @property
    def plan(self) -> Plan:
        """The prior as ``calibrate`` would understand it."""
        return Plan.of(self.prior)

    @property
    def model(self) -> Prior:
        model = self.plan.model
        assert model is not None
        return model

    def verdict(self, simulate: bool = True) -> Verdict:
        """NUTS against the closed form, or else simulation-based calibration; then a real solve.

        The caller must still divide the false-alarm rate among the checks, by
        ``share_false_alarm``.
        """
        model, kind = self.model, self.plan.kind
        k = max(self.k, getattr(kind, "least_k", 1)) if self.plan.learns_from_examples else 1
        layout = Layout.of(model, data := self._experiment(k))
        if not layout.shared | layout.own:
            raise NotApplicable("The model has no latent site, so there is no posterior to check.")
        if not isinstance(model, BuiltIn) and (names := peeking_sites(model, data)):
            self.skipped.append(describe_peek(names))
            return Verdict((Agreement(f"peeks at the error: {names[0]}", 1.0, 0.0),), NO_SAMPLER)
        chains = self._fit(data)
        if k < kind.default_k and not chains.diagnostics().converged:
            self.skipped.append(
                f"NUTS did not converge with k = {k} ({chains.diagnostics()}), so the checks use "
                f"k = {kind.default_k}."
            )
            layout = Layout.of(model, data := self._experiment(k := kind.default_k))
            chains = self._fit(data)
        tests: list[Row] = []
        if claims := prediction.closed_form(model, data):
            tests += check_claims(chains, claims, "NUTS: ")
        elif simulate:
            tests += self._simulation(data)
        if chains.diagnostics().converged:
            tests += self._on_a_real_solve(data, layout, chains)
        else:
            self.skipped.append(f"NUTS did not converge. Use tighter priors, or {nuts.TUNING}.")
        tree = trees.by_size(fit.to_tree(model, (data,), chains, self.seed, aligned=True))
        return Verdict(tuple(tests), chains.diagnostics(), {"fit": tree})

    def calibrate(self, seed: int, k: int | None = None) -> Calibration:
        """``calibrate`` as a user would call it. A failure shows in the solves alone."""
        sampler = self.sampler if self.plan.runs_nuts else None
        with trees.quietly():
            return calibrate(
                self.method.matrix,
                self.prior,
                seed=seed,
                k=k,
                sampler=sampler,
                norm=self.norm,
                modes=self.modes,
                **self._how,
            )

    @property
    def _how(self) -> dict[str, Any]:
        return {"method": self.method.solver.name, "steps": self.method.steps}

    def _experiment(self, k: int) -> Experiment:
        return experiment(self.method.matrix, k=k, seed=self.seed, modes=self.modes, **self._how)

    def _fit(self, data: Experiment, model: Prior | None = None) -> Chains:
        seed = seeds.derived(self.seed, "reference")
        return nuts.sample(model or self.model, (data,), seed, DEFAULT.updated(self.sampler))

    def _simulation(self, data: Experiment) -> tuple[Row, ...]:
        tuning = {x: y for x, y in (self.sampler or {}).items() if x not in ("chains", "draws")}
        try:
            found = sbc.check_sampler(
                self.model, data, trials=SBC_TRIALS, seed=self.seed, sampler=tuning
            )
        except sbc.CannotSimulate as reason:
            self.skipped.append(f"No simulation-based calibration. {reason}")
        except NotImplementedError:
            self.skipped.append(
                "Simulation-based calibration needs proper priors. Use those, or a closed_form."
            )
        else:
            return found.checks
        return ()

    def _on_a_real_solve(
        self, data: Experiment, layout: Layout, chains: Chains
    ) -> list[Check | Agreement]:
        """The intervals of a calibration on the same examples, against the model's own draws."""
        A = self.method.matrix
        ready = self.calibrate(self.seed, data.count if self.plan.learns_from_examples else None)
        x = seeds.normal(self.seed, "new solution", (A.n,))
        post = solve(A, A.times(x), calibration=ready, **self._how)
        if post.status != "truncated":
            self.skipped.append(
                f"A real solve ends as {post.status.value}. {' '.join(post.notes[:1])}"
            )
            return []
        draws = self._given_the_solve(post, data, layout) or prediction.shared(layout, chains)
        drawn = intervals.against_draws(post, self.model, draws, self.seed, self.modes)
        return [drawn, intervals.rising(post)]

    def _given_the_solve(self, post: Posterior, data: Experiment, layout: Layout) -> Sites:
        """NUTS on the examples and the new solve together, if the model observes any of that."""
        model, new = self.model, tables.of_solve(post._solved, self.seed, self.modes)
        if not (forecast := Forecast.of(model, new)).observed:
            return {}

        def together(data: Experiment) -> None:
            fitted = handlers.trace(model).get_trace(data) if layout.shared else {}
            values = {name: fitted[name]["value"] for name in layout.shared}
            for name in forecast.proposed:  # flat here, since its density is added below
                law = _at(model, new, values)[name]["fn"]
                flat = ImproperUniform(law.support, law.batch_shape, law.event_shape)
                values[name] = numpyro.sample(f"new {name}", flat)
            found = _at(model, new, values)
            for name in (*forecast.observed, *forecast.proposed):
                numpyro.factor(f"density of new {name}", sites.log_density(found[name]).sum())

        if not (layout.shared or forecast.proposed):
            return {}
        latent = self._fit(data, together).latent
        own = {name: latent[f"new {name}"] for name in forecast.proposed}
        return own | {name: latent[name] for name in layout.shared}


def _at(model: Prior, data: Experiment, values: Sites) -> dict[str, Site]:
    """The model's sites at these values, unseen by the model that is running."""
    with handlers.block():
        free = (*values, *TARGETS)
        return sites.trace(handlers.substitute(model, values), data, free=free)
