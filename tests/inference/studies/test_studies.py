import numpy as np
import pytest
import scipy.stats

import calsolve
from calsolve.inference.studies import energy_error, ensemble
from calsolve.linalg import biharmonic
from support import close


def test_one_arnoldi_run_gives_both_methods_at_every_m():
    design = ensemble.Design(n=24, matrices=1, samples=1, steps=(2, 5))
    (A,), (xs,) = ensemble.draw(design, range(1), 0)
    squares = ensemble.simulate(design, range(1), 0)
    for i, (method, metric) in enumerate([("cg", A), ("gmres", A @ A)]):
        for j, m in enumerate(design.steps):
            x = calsolve.solve(A, A @ xs[0], method=method, steps=m, calibration="joint_scale").mean
            e = xs[0] - x
            close([value[0, 0, i, j] for value in squares.values()], [e @ e, e @ metric @ e, x @ x])


def test_the_levels_of_spectral_are_those_of_calibrate(monkeypatch):
    """Each level rests on 4,000 draws or more. One of the 24 is off by 0.04 once in 30,000."""
    monkeypatch.setattr(ensemble, "DRAWS", 40_000)
    design = ensemble.Design(n=24, matrices=1, samples=2, steps=(2, 5))
    (A,), (xs,) = ensemble.draw(design, range(1), 0)
    (levels,) = ensemble.spectral_levels(design, range(1), 0)["level"]
    for (a, s, i, j), level in np.ndenumerate(levels):
        run = {"method": ensemble.METHODS[i], "steps": design.steps[j]}
        examples = xs[s + 1 : s + 1 + ensemble.KS[a]]
        ready = calsolve.calibrate(A, "spectral", solutions=examples, **run)
        error = xs[s] - calsolve.solve(A, A @ xs[s], calibration=ready).mean
        assert level == pytest.approx(np.mean(ready.draws < np.linalg.norm(error)), abs=0.04)


def test_l1_distance_spans_zero_to_two(rng):
    def l1(values):
        return ensemble.Cell("", 1, "", 1, "", values, scipy.stats.norm()).record()["l1"]

    z = rng.standard_normal(20000)
    assert l1(z) < 0.05
    assert l1(z + 1) == pytest.approx(2 * (2 * scipy.stats.norm.cdf(0.5) - 1), abs=0.05)
    assert l1(z + 50) == pytest.approx(2)


def test_lookahead_is_a_lower_bound():
    part = energy_error.estimates(biharmonic(15), range(5, 51, 5), 0)
    assert (0.001 * part["exact"] < part["lookahead"]).all()
    assert (part["lookahead"] < part["exact"]).all()


REFERENCE = {  # L1 and coverage for CG at m = 5 and 20, then GMRES, from a separate implementation
    (0, "fixed"): [(2.00, 0.00), (2.00, 0.00), (1.76, 0.07), (2.00, 0.00)],
    (0, "point"): [(2.00, 0.00)] * 4,
    (0, "hierarchical"): [(2.00, 0.00)] * 4,
    (1, "point"): [(1.00, 0.41), (1.48, 0.17), (0.93, 0.44), (1.48, 0.18)],
    (1, "hierarchical"): [(0.73, 0.55), (1.32, 0.24), (0.66, 0.58), (1.31, 0.24)],
    (25, "point"): [(0.74, 0.54), (1.35, 0.23), (0.69, 0.57), (1.34, 0.24)],
    (25, "hierarchical"): [(0.72, 0.55), (1.34, 0.24), (0.67, 0.58), (1.33, 0.24)],
}


@pytest.mark.slow
def test_algorithm_3_at_the_papers_size():
    design = ensemble.Design(steps=(5, 20))
    cells = list(
        ensemble.cells(design, ensemble.Squares(**ensemble.simulate(design, range(500), 0)))
    )
    for key, expected in REFERENCE.items():
        records = [cell.record() for cell in cells if (cell.k, cell.regime) == key]
        gaps = np.abs([(row["l1"], row["coverage"]) for row in records] - np.array(expected))
        assert (gaps <= [0.1, 0.04]).all(), key
