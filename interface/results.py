"""The posterior as users get it: the one from ``inference``, able to plot and save itself."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec

from calsolve.atomic import PathLike
from calsolve.inference import posterior, solving

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")


class Posterior(posterior.Posterior):
    __doc__ = posterior.Posterior.__doc__

    def plot(self, level: float = 0.9) -> "Figure":
        """Plot the error interval against the step. This repeats the solve at up to 25 lengths."""
        from calsolve.plots import plot_history

        return plot_history(self, level)

    def save(self, path: PathLike) -> None:
        """Write the posterior as netCDF, for :func:`calsolve.load`."""
        from calsolve.saving import save

        save(self, path)


def public(post: posterior.Posterior) -> Posterior:
    return Posterior(*(getattr(post, field.name) for field in dataclasses.fields(post)))


def _returning_public(
    function: Callable[Arguments, posterior.Posterior],
) -> Callable[Arguments, Posterior]:
    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Posterior:
        return public(function(*args, **kwargs))

    wrapper.__module__ = __name__  # where pickle will look for it
    return wrapper


solve = _returning_public(solving.solve)
certify = _returning_public(solving.certify)
