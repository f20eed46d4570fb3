"""What PETSc's C library offers and petsc4py does not, through ``ctypes``.

petsc4py can replace a KSP's convergence test and its hooks, but it cannot put back what was there.
"""

import contextlib
import copy
import ctypes
from collections.abc import Callable, Iterator
from ctypes import POINTER, byref, c_double, c_int, c_void_p
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

_LIBRARY = ctypes.PyDLL(PETSc.__file__)  # which finds the symbols of the PETSc that it links to
_INT: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_TEST = ctypes.PYFUNCTYPE(c_int, c_void_p, _INT, c_double, POINTER(c_int), c_void_p)
_VIEW = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p)
_MULT_TRANSPOSE = 5
"""The number of that operation in PETSc's ``MatOperation``."""
_FAILED = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN


def _call(name: str, owner: PETSc.Object, *arguments: object) -> None:
    if code := getattr(_LIBRARY, name)(c_void_p(owner.handle), *arguments):
        raise PETSc.Error(code)


def _ask(name: str, owner: PETSc.Object, *arguments: object) -> int:
    """The integer or truth value that a function leaves in its last argument."""
    answer = _INT(0)
    _call(name, owner, *arguments, byref(answer))
    return int(answer.value)


def scales_diagonally(ksp: PETSc.KSP) -> bool:
    """Whether ``-ksp_diagonal_scale`` is in force, even if it has left the options database."""
    return hasattr(_LIBRARY, "KSPGetDiagonalScale") and bool(_ask("KSPGetDiagonalScale", ksp))


def total_steps(ksp: PETSc.KSP) -> int:
    """The steps of all its solves so far. A ``matSolve`` of all columns at once adds none."""
    return _ask("KSPGetTotalIterations", ksp)


def gmres_restart(ksp: PETSc.KSP) -> int:
    """The steps between the restarts of a KSP of the GMRES family."""
    return _ask("KSPGMRESGetRestart", ksp)


def declares_transpose(owner: PETSc.Mat | PETSc.PC) -> bool:
    """Whether its type has a transpose. That of an object inside it may still be missing."""
    if isinstance(owner, PETSc.PC):
        return bool(_ask("PCApplyTransposeExists", owner))
    return bool(_ask("MatHasOperation", owner, _MULT_TRANSPOSE))


def inner_ksp(schur_complement: PETSc.Mat) -> PETSc.KSP:
    """The KSP with which a Schur complement does its inner solves."""
    return _part("MatSchurComplementGetKSP", schur_complement)


def terms(composite: PETSc.Mat) -> list[PETSc.Mat]:
    """The matrices of which a composite matrix is the sum or the product."""
    count = _ask("MatCompositeGetNumberMat", composite)
    return [_part("MatCompositeGetMat", composite, _INT(i)) for i in range(count)]


def _part(name: str, owner: PETSc.Object, *arguments: object) -> Any:
    """The object that a function leaves in its last argument. ``query`` wraps it for Python."""
    handle = c_void_p()
    _call(name, owner, *arguments, byref(handle))
    holder = PETSc.Vec().create(PETSc.COMM_SELF)
    _call("PetscObjectCompose", holder, b"part", handle)
    part = holder.query("part")
    holder.destroy()
    return part


class _Test(NamedTuple):
    """A convergence test as a KSP holds it."""

    function: c_void_p
    context: c_void_p
    destroy: c_void_p

    @staticmethod
    def take(ksp: PETSc.KSP) -> "_Test":
        """Remove the KSP's test, without destroying its context."""
        test = _Test(c_void_p(), c_void_p(), c_void_p())
        _call("KSPGetAndClearConvergenceTest", ksp, *map(byref, test))
        return test

    def put(self, ksp: PETSc.KSP) -> None:
        _call("KSPSetConvergenceTest", ksp, *self)


@dataclass
class Watcher:
    """A KSP with our test, its own test, and the first error that was held back."""

    ksp: PETSc.KSP
    test: Callable[[int, float], int | None] | None
    own: _Test
    error: BaseException | None = None

    def call(self, function: Callable[[], None]) -> None:
        """Run a function from inside PETSc. After any error, the solve reports a breakdown."""
        try:
            if not self.error:
                function()
        except BaseException as error:
            self.error = error
        if self.error:
            self.ksp.setConvergedReason(_FAILED)


_WATCHERS: dict[int, Watcher] = {}
"""Each watcher, by the integer that PETSc hands back as the context of our test."""
_ENDINGS: dict[int, Callable[[], None]] = {}
"""The function of :func:`at_each_end` for each KSP, by its handle."""


def _on_step(ksp: int, steps: int, size: float, reason: Any, key: int) -> int:
    watcher = _WATCHERS[key]
    try:
        if not watcher.error:
            verdict = watcher.test(steps, size) if watcher.test else None
            if verdict is None:
                own = ctypes.cast(watcher.own.function, _TEST)
                return int(own(ksp, steps, size, reason, watcher.own.context))
            reason[0] = verdict
    except BaseException as error:
        watcher.error = error
    if watcher.error:
        reason[0] = _FAILED
    return 0


def _on_end(ksp: int, _: int) -> int:
    if ksp in _ENDINGS:
        _ENDINGS[ksp]()
    return 0


# PETSc may call these at any later time, so they are made once and never freed.
_ON_STEP = ctypes.cast(_TEST(_on_step), c_void_p)
_ON_END = _VIEW(_on_end)
# A trust region calls the destructor of the test that it wraps without checking for one, perhaps
# after Python has ended. So ours is a C function that changes nothing and returns 0.
_ON_DESTROY = ctypes.cast(ctypes.CDLL(None).sched_yield, c_void_p)


@contextlib.contextmanager
def watching(ksp: PETSc.KSP, test: Callable[[int, float], int | None]) -> Iterator[Watcher]:
    """Stand in for the KSP's convergence test, and then put back the very one that was there.

    Given the step and the KSP's norm of the residual, ``test`` returns a ``ConvergedReason``, or
    ``None`` to ask the KSP's own test.

    An error that passed through PETSc would leave the user's vectors locked. So the first one
    makes that solve and all later ones report a breakdown, and is raised when the block ends.
    """
    ksp = copy.copy(ksp)  # a reference of our own, in case the user's is destroyed in the block
    watcher = Watcher(ksp, test, _Test.take(ksp))
    key = id(watcher)
    _WATCHERS[key] = watcher
    _Test(_ON_STEP, c_void_p(key), _ON_DESTROY).put(ksp)
    try:
        yield watcher
    finally:
        current = _Test.take(ksp)
        if current.context.value == key:
            _WATCHERS.pop(key).own.put(ksp)
        else:  # the user has set another, which may hold ours and call it later
            current.put(ksp)
            watcher.test = None
        ksp.destroy()
        if error := watcher.error:
            watcher.error = None
            raise error


@contextlib.contextmanager
def at_each_end(ksp: PETSc.KSP, function: Callable[[], None]) -> Iterator[None]:
    """Call a function, which must not raise, after each solve in the block.

    It is added to the KSP's viewers of its converged reason, where it replaces nothing. That entry
    cannot be removed alone, but PETSc adds it only once, and outside the block it does nothing.
    """
    _call("KSPConvergedReasonViewSet", ksp, _ON_END, None, None)
    handle = ksp.handle
    _ENDINGS[handle] = function
    try:
        yield
    finally:
        del _ENDINGS[handle]


def is_watched(ksp: PETSc.KSP) -> bool:
    """Whether the KSP is inside a block of :func:`watching`."""
    return any(watcher.test and watcher.ksp == ksp for watcher in _WATCHERS.values())
