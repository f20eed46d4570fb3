"""The data that a prior is a function of."""

from collections.abc import Callable
from typing import Any, Self

from calsolve.linalg.pytree import Node, static
from calsolve.linalg.vectors import Values
from calsolve.models.covariance import Covariance, Stacked


class Parts:
    """The fields that are built only if a model uses them. ``made`` holds those built so far."""

    def __init__(self, build: Callable[[str], Any]) -> None:
        self._build = build
        self.made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self.made:
            self.made[name] = self._build(name)
        return self.made[name]


class Experiment(Node):
    """Truncated solves, one per row of each array, with their errors e = x* − x̃ if those are known.

    A prior is a NumPyro model of one argument, an ``Experiment``. In the plate "solve" it observes
    either the site "log_error" or the site "error". To predict, it is called with a new solve's
    data, in which both are ``None``.

    Attributes:
        count: The number of solves.
        n: Their size. If that varies, it is ``None``, and so are ``error`` and ``mean``.
        m: The dimension of the space in which each solve sought its iterate.
        log_error: log ‖e‖, shaped (count,).
        error: e, shaped (count, n).
        mean: The iterates x̃, shaped (count, n).
        residual_norm: ‖b − Ax̃‖, shaped (count,).
        features: What each solve shows at no cost, shaped (count, p). The first column is 1.
        feature_names: The names of those columns.
    """

    log_error: Values | None
    error: Values | None
    mean: Values | None
    residual_norm: Values
    features: Values
    count: int = static()
    n: int | None = static()
    m: int = static()
    feature_names: tuple[str, ...] = static()
    _parts: Parts | None = static()
    _built: dict[str, Any]

    def _part(self, name: str) -> Any:
        return self._built[name] if self._parts is None else self._parts[name]

    def _array(self, name: str) -> Values:
        array: Values = self._part(name)
        return array

    @property
    def null_space(self) -> Covariance | Stacked:
        """Each solve's P2, the orthogonal projector on the subspace that holds its error."""
        space: Covariance | Stacked = self._part("null_space")
        return space

    @property
    def energy_space(self) -> Covariance | Stacked:
        """Each solve's YYᵀ, where the columns of Y span that subspace and YᵀAY = I."""
        space: Covariance | Stacked = self._part("energy_space")
        return space

    @property
    def V(self) -> Values:
        """An orthonormal basis of each search space, shaped (count, n, m)."""
        return self._array("V")

    @property
    def coefficients(self) -> Values:
        """δ, the coordinates of x̃ − x₀ in that basis, shaped (count, m)."""
        return self._array("coefficients")

    @property
    def readings(self) -> Values:
        """The readings zᵀe of each error, for eight probes z ~ N(0, I), shaped (count, 8)."""
        return self._array("readings")

    @property
    def next_steps(self) -> Values:
        """The five steps that CG would take next, shaped (count, 5, n)."""
        return self._array("next_steps")

    @property
    def b(self) -> Values:
        """The right-hand sides, shaped (count, n)."""
        return self._array("b")

    @property
    def x0(self) -> Values:
        """The starting guesses, shaped (count, n)."""
        return self._array("x0")

    @property
    def residual(self) -> Values:
        """b − Ax̃, shaped (count, n)."""
        return self._array("residual")

    @property
    def ritz_values(self) -> Values:
        """The eigenvalues of VᵀAV for a symmetric A, ascending, shaped (count, m)."""
        return self._array("ritz_values")

    @property
    def eigenvalues(self) -> Values:
        """Those p eigenvalues of a symmetric A that are nearest 0, ascending. ``modes`` sets p."""
        return self._array("eigenvalues")

    @property
    def eigenvectors(self) -> Values:
        """Their orthonormal eigenvectors, shaped (n, p). All solves share them."""
        return self._array("eigenvectors")

    def unobserved(self) -> Self:
        """The same solves with their errors unknown, as ``numpyro.infer.Predictive`` needs them."""
        return self.replace(log_error=None, error=None)

    def _used(self) -> tuple[str, ...]:
        """The names of the parts that have been built."""
        return tuple(self._built if self._parts is None else self._parts.made)

    def _with(self, names: tuple[str, ...]) -> Self:
        """A copy with these parts built, so that data of equal shapes share compiled code."""
        return self.replace(_parts=None, _built={name: self._part(name) for name in names})

    def __repr__(self) -> str:
        known = "unknown" if self.log_error is None else "known"
        return f"Experiment(count={self.count}, n={self.n}, m={self.m}, errors {known})"
