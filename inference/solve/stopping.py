"""A run that stops on its error, with a bar that allows for the stop.

The iterates do not depend on the probes, and the run looks at those only at steps that are fixed in
advance. Each look takes a share of the risk, so the bound holds at whichever one ends the run.
"""

import functools

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration, FromMatrix
from calsolve.inference.core.judgement import may_meet_error, meets_error
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.system import System
from calsolve.inference.priors.kept_probes import kept_probes
from calsolve.inference.priors.probe_design import fewest
from calsolve.inference.priors.probe_law import LAST_SHARE
from calsolve.inference.priors.probes import Probes
from calsolve.inference.solve.evidence import CalibratedRun
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.segments import run_to_end
from calsolve.linalg.methods.solver import Run
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.operators.matrix import Tally
from calsolve.linalg.tracing import is_traced, xp
from calsolve.linalg.vectors import EPS, Mask, Values


def probes_by_cost(method: Method, system: System, options: Options) -> Probes:
    """Probes to stop on: few if each needs products of its own, and the usual number otherwise.

    With few probes the bound is loose, so the solve must reach a smaller error, and the probes must
    be more accurate. So few are used only if products are exact, and only outside ``jit``, where
    more can be solved for if need be.
    """
    matrix, M = method.matrix.original, method.preconditioner
    share_products = all(x.original.entries is not None for x in (matrix, M) if x)
    is_fixed = options.chosen or is_traced(method.solver, system.b, system.x0, options.seed)
    if share_products or is_fixed or matrix.precision > EPS:
        return kept_probes(method, options)
    count = fewest(options.confidence)
    few = kept_probes(method, options._replace(k=(count + 1) // 2 if matrix.is_complex else count))
    if not few.problem:
        return few
    Tally.add(few.products)
    return kept_probes(method, options)


def run_to_error(
    method: Method, system: System, stop: Stop, calibration: FromMatrix, options: Options
) -> CalibratedRun:
    """Run until the calibration's bound meets the tolerance, by the true residual too."""
    b = system.b_for(method)
    gauge = calibration.gauge(b, stop.confidence)
    stop = stop.replace(gauge=gauge, norm=options.norm.on(method.matrix))

    @functools.lru_cache(maxsize=1)  # the last segment is read twice, and that can cost products
    def read(method: Method, run: Run) -> tuple[Solved, ErrorBar, Values | None]:
        solved = Solved(method, b, system.x0, stop.steps, run, None, options.norm)
        size = None if stop.error_rtol is None or solved.traced else stop.norm.of(run.x)
        return solved, calibration.stopped_bar(solved), size

    def is_accurate(method: Method, run: Run) -> Mask:
        _, bar, size = read(method, run)
        return meets_error(stop, bar, size)

    solved, bar, size = read(*run_to_end(method, b, system.x0, stop, is_accurate))
    if not isinstance(calibration, Probes):
        return CalibratedRun(solved, calibration, bar)
    is_independent = ~xp.any(solved.run.is_resumed)
    outcome = CalibratedRun(solved, calibration, bar, is_independent)
    if solved.traced:
        return outcome

    # One look at new probes may show what many looks could not.
    if is_independent and not xp.any(may_meet_error(stop, bar, size)):
        return outcome
    new = last_probes(solved.method, calibration, options)
    Tally.add(new.products)
    if new.problem:
        return outcome
    return CalibratedRun(solved, calibration, new.error_bar(solved, LAST_SHARE))


def last_probes(method: Method, first: Calibration, options: Options) -> Probes:
    """The new probes for which ``LAST_SHARE`` of the risk is kept."""
    seed = seeds.derived(first.seed, "last iterate")
    return kept_probes(method, options._replace(k=None, seed=seed))
