"""The rule of ``stop_on_error``, which follows solves that other code starts."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from calsolve.petsc import native
from calsolve.petsc.calibration import Distributed
from calsolve.petsc.posterior import KSPPosterior
from calsolve.petsc.request import Request
from calsolve.petsc.rule import KSPRun, require_iterates, require_whole_iterate

_NO_SOLVE = "The KSP has not finished a solve inside the block of stop_on_error."
_MANY_COLUMNS = (
    "The last solve was a matSolve of all columns at once, which has no error bar. Call certify "
    "for each column."
)


class StoppingRule:
    """What :func:`calsolve.petsc.stop_on_error` yields."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._ksp = request.ksp
        self._open = contextlib.ExitStack()
        self._run: KSPRun | None = None
        self._starts_early = False
        self._calibration: Distributed | None = None
        self._total_steps = native.total_steps(self._ksp)
        self._result: KSPPosterior | Exception = ValueError(_NO_SOLVE)

    @staticmethod
    @contextlib.contextmanager
    def installed(request: Request) -> Iterator["StoppingRule"]:
        """The rule, in the request's KSP for as long as the block lasts."""
        ksp = request.ksp
        if native.is_watched(ksp):
            raise ValueError("This KSP is already inside a block of stop_on_error.")
        _require_followable(ksp)
        require_whole_iterate(ksp, request.stop)
        rule = StoppingRule(request)
        try:
            with (
                rule._open,
                request.kind.stopping(ksp),
                native.watching(ksp, rule._test) as watcher,
                rule._around_solves(watcher),
            ):
                yield rule
        except PETSc.Error as error:  # which wraps whatever a shell in Python raised
            raise error.__cause__ or error from None
        if ksp.handle:
            # The user's code may have set a nonzero initial guess.
            require_whole_iterate(ksp, request.stop)

    @property
    def posterior(self) -> KSPPosterior:
        """The result of the last solve."""
        if isinstance(self._result, Exception):
            raise self._result
        return self._result

    @contextlib.contextmanager
    def _around_solves(self, watcher: native.Watcher) -> Iterator[None]:
        """Arrange for ``_finish`` to be called. A run normally starts at the test of step 0.

        During a solve, BDDC changes b, x and its own action. Only the KSP's hooks run outside
        that time. They cannot be put back, so they are used only where nothing else holds them.
        """
        ksp = watcher.ksp
        hooks_are_free = not (ksp.getTabLevel() or ksp.getAttr("__presolve__"))
        if not (ksp.getPC().getType() == "bddc" and hooks_are_free):
            with native.at_each_end(ksp, lambda: watcher.call(self._finish)):
                yield
            return

        def before() -> None:
            ksp.setUp()  # with a DM, this is what computes the matrix
            self._start()

        self._starts_early = True
        ksp.setPreSolve(lambda *_: watcher.call(before))
        ksp.setPostSolve(lambda *_: watcher.call(self._finish))
        try:
            yield
        finally:
            ksp.setPreSolve(None)
            ksp.setPostSolve(None)

    def _start(self) -> KSPRun:
        self._open.close()  # in case an error cut the last solve short
        self._result = ValueError(_NO_SOLVE)
        if not self._starts_early:
            _require_followable(self._ksp)
        norm = self._open.enter_context(self._request.open())
        norm.system.require_vector("b", self._ksp.getRhs())
        self._calibration = self._request.calibration(norm, self._calibration)
        self._run = self._open.enter_context(KSPRun(self._request, self._calibration, norm))
        return self._run

    def _test(self, steps: int, size: float) -> int | None:
        if self._run is None or (steps == 0 and not self._starts_early):
            return self._start().test(steps, size)
        return self._run.test(steps, size)

    def _finish(self) -> None:
        """Judge the answer. Some types of KSP, such as preonly, have called no test before."""
        earlier = self._total_steps
        self._total_steps = native.total_steps(self._ksp)
        if self._run is None and self._total_steps == earlier:
            self._result = ValueError(_MANY_COLUMNS)
            return
        run = self._run or self._start()
        self._run = None
        with self._open:
            self._result = run.finish(self._ksp.getRhs(), self._ksp.getSolution())


def _require_followable(ksp: PETSc.KSP) -> None:
    """Refuse a KSP that hides its iterate, or whose answer may change after the rule judged it."""
    require_iterates(ksp)
    pc = ksp.getPC()
    context = pc.getPythonContext() if pc.getType() == "python" else None
    if ksp.getAttr("__postsolve__") or hasattr(context, "postSolve"):
        raise ValueError(
            "This KSP or its preconditioner has a function for after the solve, from setPostSolve "
            "or postSolve, which may change x. Remove it, or call calsolve.petsc.solve."
        )
