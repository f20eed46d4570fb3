"""The result of a solve: the iterate, and what is known of its error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.judgement import Judgement, Status
from calsolve.inference.core.laws import Law, Stopped, Widened
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Orthogonal, Spread
from calsolve.inference.priors.bare import Bare
from calsolve.inference.priors.kept_probes import spare_probes
from calsolve.inference.priors.probe_law import LAST_SHARE
from calsolve.inference.priors.probes import Probes
from calsolve.inference.priors.spectral import Spectral
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.intervals import Intervals, Products
from calsolve.inference.solve.stopping import last_probes
from calsolve.linalg import checks
from calsolve.linalg.deferred import jax, jnp
from calsolve.linalg.norm_spec import EUCLIDEAN
from calsolve.linalg.tracing import concrete_unless, confirmed, exported, map_rows, refuted, xp
from calsolve.linalg.types import ArrayLike, PerColumn, VectorFunction
from calsolve.linalg.vectors import Numbers, Values, is_complex

if TYPE_CHECKING:
    from os import PathLike

    import xarray as xr
    from matplotlib.figure import Figure
    from numpyro.distributions import Distribution

FEW_K = 3
"""With no more probes than this, the law of the error has a huge or infinite variance."""
BATCH_VALUES = 2**23
"""The most numbers that ``propagate`` draws at once."""


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Intervals):
    """An approximate solution of Ax = b with a distribution for its error, from ``solve``.

    For a block b shaped (n, j), intervals and ``residual_norm`` hold one value per column,
    ``steps`` is the largest count, and ``status`` and ``ok`` are the worst.

    Attributes:
        calibration: The calibration used, which later solves with this matrix can share.
    """

    _solved: Solved
    calibration: Calibration
    _judgement: Judgement
    _products: Numbers | None = None
    """Every product of the solve. Inside ``jit``, and in old files, only the method's are known."""

    @cached_property
    def mean(self) -> Values:
        """The classical iterate, shaped like b."""
        mean: Values = exported(self._solved.run.x)
        return mean

    @property
    def residual_norm(self) -> PerColumn:
        """‖b − A mean‖, computed afresh rather than by the method's recurrence."""
        return exported(self._solved.run.residual_norm)

    @property
    def steps(self) -> int:
        """The steps taken."""
        steps: int = exported(self._solved.run.steps.max())
        return steps

    @property
    def products(self) -> Products:
        """The products with A or Aᴴ: those of the solve with its checks, and of its calibration."""
        own = self._solved.run.products.sum() if self._products is None else self._products
        return Products(exported(own), exported(self.calibration.products))

    @property
    def backend(self) -> str | None:
        """Where the solve ran: "kernels", "numpy" or "jax". Older saved files do not say."""
        return self._solved.run.backend

    @cached_property
    def outputs(self) -> Values:
        """B times the iterate, for a solve with ``outputs=B``. It has one row for each row of B."""
        B = self.calibration.norm_spec.matrix if self.norm == "outputs" else None
        if B is None:
            raise ValueError("This solve has no outputs. Pass outputs=B to solve or to calibrate.")
        self.calibration.norm_spec.require_unchanged()
        values: Values = exported(B.times(self._solved.run.x))
        return values

    def error_bound(self, level: float = 0.95) -> PerColumn:
        """The one-sided upper bound on the norm of x* − mean.

        The few probes that can stop a solve say little at a high level. If their bound is ten
        times the usual one, new probes are solved for, with the risk that was kept for them.
        """
        bound = super().error_bound(level)
        if not self._has_few_probes or self._solved.traced:
            return bound
        ceiling = 10 * super().error_bound()
        if confirmed(bound <= ceiling):
            return bound
        try:
            self._solved.method.require_unchanged()
        except ValueError:  # the operator has changed, or a file could not hold it
            return bound
        new = last_probes(
            self._solved.method, self.calibration, Options(norm=self._solved.norm_spec)
        )
        bar = new.error_bar(self._solved, LAST_SHARE)
        renewed = math.inf if new.problem else bar.upper(bar.law.quantile(level))
        return exported(xp.minimum(bound, xp.maximum(ceiling, renewed)))

    @property
    def _has_few_probes(self) -> bool:
        """Whether it was stopped on too few probes for anything else."""
        own, law = self.calibration, self._bar.law
        is_stopped = isinstance(law.inner if isinstance(law, Widened) else law, Stopped)
        return is_stopped and isinstance(own, Probes) and own.k <= FEW_K

    @property
    def lower_bound(self) -> PerColumn:
        """A size that the error certainly reaches.

        It is 0 but for "lookahead", "radau" and "adaptive".
        """
        return exported(self._bar.least + xp.zeros_like(self.error_bound()))

    @property
    def quantity(self) -> "Distribution":
        """The law of ``quantity(x*)``, for a calibration that was given a ``quantity``.

        It is a NumPyro distribution with ``mean`` and ``covariance_matrix``, batched over the
        columns of a block. Where there is no error bar, or the quantity is unlike the examples',
        the law is far wider than the quantity itself.
        """
        with concrete_unless(self._bar, self._solved.run):
            return self.calibration.quantity(self._solved, self._bar)

    @cached_property
    def std(self) -> Values:
        """The standard deviation of each component of x*, shaped like b."""
        if self._of_components is not self:
            return self._of_components.std
        with concrete_unless(self._bar, self._solved.run):
            sizes = jnp.ravel(self._bar.upper(self._bar.law.rms))
            shares = [spread.share() for spread in self._spreads]
            columns = [
                jnp.where(jnp.isinf(x), x, x * y) for x, y in zip(sizes, shares, strict=True)
            ]
            std: Values = exported(jnp.stack(columns, -1).reshape(self._solved.b.shape))
        return std

    def sample(self, count: int, seed: Seed = 0) -> Values:
        """Draws of x*, shaped (count, n), or (count, n, j) for a block."""
        if self._of_components is not self:
            return self._of_components.sample(count, seed)
        count, solved, bar = checks.integer("count", count, 1), self._solved, self._bar
        if refuted(bar.valid):
            raise ValueError(f"This solve has no error bar to sample. {' '.join(self.notes)}")
        checks.require_memory(3 * count * solved.b.size, f"{count:,} draws", "Ask for fewer.")
        with concrete_unless(bar, solved.run, seed):
            keys = jax.random.split(seeds.key(seed, "sample"), (len(self._spreads), 2))
            draws = [law.draw(key, count) for law, key in zip(self._laws, keys[:, 0], strict=True)]
            norms = self._bar.upper(jnp.stack(draws, -1))
            errors = [
                spread.sample(key, size)
                for spread, key, size in zip(self._spreads, keys[:, 1], norms.T, strict=True)
            ]
            x: Values = exported(
                solved.run.x + jnp.stack(errors, -1).reshape(count, *solved.b.shape)
            )
        return x

    def propagate(self, function: VectorFunction, count: int = 1000, seed: Seed = 0) -> Values:
        """Draws of ``function(x*)``, stacked along a first axis.

        ``function`` takes one array shaped like b. Quantiles of the result give a band.
        """
        count = checks.integer("count", count, 1)
        size = min(count, max(BATCH_VALUES // self._solved.b.size, 1))
        values = []
        for start in range(0, count, size):
            draws = self.sample(size, seeds.derived(seed, f"propagate {start}"))
            values.append(map_rows(function, draws[: count - start]))
            numbers = 2 * count * values[0][0].size
            checks.require_memory(numbers, f"Keeping {count:,} draws", "Ask for fewer.")
        return xp.concatenate(values)

    def to_arviz(self, draws: int = 1000, seed: Seed = 0) -> "xr.DataTree":
        """An ArviZ DataTree with independent draws of "x", and b and the iterate as data."""
        import arviz_base  # slow to import

        axes = ["component", "rhs"][: self._solved.b.ndim]
        groups = {
            "posterior": {"x": self.sample(draws, seed)[None]},
            "constant_data": {
                "b": exported(self._solved.b),
                "iterate": exported(self._solved.run.x),
            },
        }
        tree: xr.DataTree = arviz_base.from_dict(
            groups, dims=dict.fromkeys(("x", "b", "iterate"), axes)
        )
        tree.attrs.update(
            status=self.status.value, steps=self.steps, calibration=self.calibration.name
        )
        return tree

    # ``plot`` and ``save`` need the top layer, which this one may not import, so they look it up by
    # name when they are called.

    def plot(self, level: float = 0.9, *, truth: ArrayLike | None = None) -> "Figure":
        """Plot the error interval against the step, and the true error if ``truth`` is x*.

        This repeats the solve: once, or for GMRES at up to 25 lengths.
        """
        figure: Figure = resolve_name("calsolve.plots.history:plot_history")(self, level, truth)
        return figure

    def save(self, path: "str | PathLike[str]") -> None:
        """Write the posterior as netCDF, for :func:`calsolve.load`."""
        resolve_name("calsolve.io.saving:save")(self, path)

    @cached_property
    def _of_components(self) -> "Posterior":
        """The posterior behind ``std`` and samples, which may need Euclidean probes of its own.

        ‖Be‖ says too little of the components of e, though "spectral" knows them from its model.
        So do the few probes that are enough to stop on.
        """
        own = self.calibration
        lacks_components = self.norm == "outputs" and not isinstance(own, Bare | Spectral)
        if not (self._has_few_probes or lacks_components) or refuted(self._bar.valid):
            return self
        solved = replace(self._solved, norm_spec=EUCLIDEAN)
        probes = (isinstance(own, Probes) and own.guard) or spare_probes(solved.method)
        bar = probes.error_bar(solved)
        bar = bar._replace(valid=bar.valid & self._bar.valid)
        return Posterior(solved, probes, self._judgement._replace(bar=bar))

    @property
    def _laws(self) -> list[Law]:
        b, law = self._solved.b, self._bar.law
        return [law] if b.ndim == 1 else [law.column(i) for i in range(b.shape[1])]

    @cached_property
    def _spreads(self) -> list[Spread]:
        solved = self._solved
        if is_complex(solved.b):
            raise TypeError(
                "The system is complex, and only the norm of its error is known. For std and "
                "samples, solve its real form of twice the size."
            )
        solved.method.require_unchanged()
        with concrete_unless(self._bar, solved.run):
            spreads = [self.calibration.spread(column) for column in solved.columns()]
        if (N := solved.method.matrix.nullspace) is None:
            return spreads
        return [Orthogonal(spread, N, solved.norm) for spread in spreads]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: x
            for name, x in self.__dict__.items()
            if name not in ("_spreads", "_of_components")
        }

    def __repr__(self) -> str:
        shape = self._solved.b.shape
        head = f"Posterior(shape={shape}, status={self.status.value!r}, {self.calibration.name}"
        if self.status == Status.TRACED:
            return head + ")"
        return self._report(f"{head}, steps={self.steps})", self.residual_norm)
