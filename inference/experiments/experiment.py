"""``experiment``: a matrix, a method and a number of steps, as a model's data."""

from __future__ import annotations  # so that help() shows the names of the aliases

from calsolve.inference.core.examples import Examples, size_from
from calsolve.inference.core.options import FeatureFunction, Options, PriorOptions, Solutions
from calsolve.inference.experiments import family
from calsolve.inference.experiments.family import Family
from calsolve.inference.priors import tables
from calsolve.inference.priors.fitted import Fitted
from calsolve.inference.priors.plan import served_norm
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.types import ArrayLike, MatrixLike, MethodLike, NormLike, PreconditionerLike
from calsolve.models import Experiment


def experiment(
    A: MatrixLike | Family,
    *,
    method: MethodLike | None = None,
    steps: int | None = None,
    k: int | None = None,
    solutions: Solutions | None = None,
    x0: ArrayLike | None = None,
    preconditioner: PreconditionerLike | None = None,
    reorthogonalize: bool = False,
    restart: int | None = None,
    seed: Seed = 0,
    n: int | None = None,
    nullspace: ArrayLike | None = None,
    features: FeatureFunction | None = None,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
    modes: int | None = None,
) -> Experiment:
    """Run k truncated solves whose solutions are known, and return them as a model's data.

    A prior is a NumPyro model of this one argument. In the plate "solve" it observes the site
    "log_error" with ``obs=data.log_error``, or the site "error" with ``obs=data.error``. To
    predict, it is called with a new solve's data, in which both are ``None``. Latent sites inside
    the plate are then drawn afresh. :class:`calsolve.models.Experiment` lists the fields.

    The arguments are those of :func:`calibrate`. ``k`` defaults to 30, or to all ``solutions``, or
    to all systems of a ``Family``. A norm applies to ``log_error`` and ``readings``.

    >>> import calsolve
    >>> data = experiment(calsolve.linalg.poisson(5), method="cg", steps=4, k=3)
    >>> data, data.error.shape
    (Experiment(count=3, n=25, m=4, errors known), (3, 25))
    """
    spec = MethodSpec(method, steps, preconditioner, reorthogonalize, restart, nullspace)
    n = size_from(n, A, spec, x0, getattr(solutions, "T", None))
    given: PriorOptions = {"k": k, "solutions": solutions, "features": features, "modes": modes}
    measure = served_norm(Fitted, NormSpec.read(norm, outputs, n, A))
    options = Options.of(given, seed, norm=measure, x0=x0, A=A)
    if not spec.has_length:
        raise ValueError("An experiment consists of truncated solves. Pass their number of steps.")
    if isinstance(A, Family):
        examples = family.examples(A, spec, options, Method.observed)
    else:
        examples = Examples.of(spec.bind(spec.matrix(A, n)).observed(), options, Fitted.default_k)
    return tables.of_examples(examples, options.seed, modes=options.modes)
