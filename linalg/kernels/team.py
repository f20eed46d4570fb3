"""Threads that share each sweep of one solve.

The rows are cut into shares. For each sweep the leader announces a new round, and each helper
claims its own share. The leader does the first and then any that is still unclaimed, so a helper
that has lost its core holds nobody up. Sums are added share by share, so the result does not
depend on who did the work.

The helpers live for one solve. So there is no pool that a fork could break, or that two solves
would share.
"""

import ctypes
import functools
import inspect
import os
import platform
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from calsolve.linalg.kernels.code import WORD, Code, Memory, Value, Variable
from calsolve.linalg.kernels.products import LANES
from calsolve.linalg.kernels.sweeps import MAX_SUMS

# The board has a record for the team and one for each share. No two lie in one cache line.
RECORD = 16 + MAX_SUMS * LANES
ROUND, FRAME, SHARES, YIELD = range(4)
CLAIMED, DONE, START, STOP, SUMS = 0, 1, 2, 3, 4
OVER = -1
"""The number of the round that tells the helpers to exit."""
PATIENCE = 2000
"""The spins after which a waiting thread offers its core to others."""

_teams: set["Team"] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_teams.clear)


class Team:
    """While it is open, ``lead(address, frame)`` runs a sweep, and leaves the sums in ``sums``.

    ``bounds`` are the rows at which the shares begin and end. Helpers join after ``delay`` sweeps.
    At most ``cores`` threads work, in this team and in those of other Python threads together.
    """

    def __init__(self, bounds: Sequence[int], cores: int, delay: int) -> None:
        self._board = np.zeros((len(bounds), RECORD), np.int64)
        self._board[0, SHARES], self._board[0, YIELD] = len(bounds) - 1, _yield()
        self._board[1:, START], self._board[1:, STOP] = bounds[:-1], bounds[1:]
        self._cores, self._delay, self._helpers = cores, delay, list[threading.Thread]()
        self.address, self.sums = self._board.ctypes.data, self._board[1, SUMS:].data
        self.lead: Callable[[int, int], None] = _lead()

    def __enter__(self) -> Self:
        _teams.add(self)
        if len(self._board) > 2 and _threads_are_real():
            self.lead = self._lead_alone
        return self

    def _lead_alone(self, board: int, frame: int) -> None:
        self._delay -= 1
        if self._delay < 0:
            self.lead = _lead()
            self._start_helpers()
        _lead()(board, frame)

    def _start_helpers(self) -> None:
        free = self._cores - sum(1 + len(team._helpers) for team in _teams.copy())
        for share in range(1, min(len(self._board) - 1, 1 + free)):
            helper = threading.Thread(target=self._help, args=(_serve(), share), daemon=True)
            try:
                helper.start()
            except RuntimeError:
                return  # the system has no thread to give, and the leader can do every share
            self._helpers.append(helper)

    def _help(self, serve: Callable[[int, int], None], share: int) -> None:
        serve(self.address, share)  # the thread holds ``self``, so the board outlives it

    def __exit__(self, *_: object) -> None:
        self._board[0, ROUND], self.lead = OVER, _closed
        _teams.discard(self)
        for helper in self._helpers:
            helper.join()


def _threads_are_real() -> bool:
    """Whether a new thread would run beside this one.

    gevent and eventlet swap threads for coroutines, and ``get_ident`` for a function that tells
    those apart. As a coroutine, a helper would spin for ever and never let the leader run.
    """
    return inspect.isbuiltin(threading.get_ident)


def _closed(board: int, frame: int) -> None:
    raise RuntimeError("This team has finished its solve.")


@functools.cache
def _yield() -> int:
    """The address of the system's function for giving way to other threads."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _load(memory: Memory, index: int) -> Value:
    word = memory.code.builder.load_atomic(memory.pointer(index), "acquire", 8, typ=WORD)
    return Value(memory.code, word)


def _store(memory: Memory, index: int, word: Value) -> None:
    memory.code.builder.atomic_rmw("xchg", memory.pointer(index), word.value, "release")


def _record(board: Memory, share: Value) -> Memory:
    return Memory(board.address + (share + 1) * (8 * RECORD))


def _attempt(board: Memory, share: Value, number: Value) -> None:
    """Do a share of the round with this number, unless somebody has claimed it."""
    code, record = board.code, _record(board, share)
    with code.when(_load(record, CLAIMED) < number):
        swap = code.builder.cmpxchg(
            record.pointer(CLAIMED), (number - 1).value, number.value, "acq_rel", "acquire"
        )
        with code.when(Value(code, code.builder.extract_value(swap, 1))):
            frame, sums = board[FRAME], record.address + 8 * SUMS
            code.call(Memory(frame)[0], frame, record[START], record[STOP], sums)
            _store(record, DONE, number)


def _wait(board: Memory, waiting: Callable[[], Value]) -> None:
    code = board.code
    spins = Variable(code.integer(0))
    with code.repeat(waiting):
        spins += 1
        if platform.machine().lower() in ("x86_64", "amd64"):
            code.call("llvm.x86.sse2.pause")
        with code.when(spins > PATIENCE):
            code.call(board[YIELD])


@functools.cache
def _lead() -> Callable[[int, int], None]:
    code = Code(2)
    board, frame = Memory(code.arguments[0]), code.arguments[1]
    board[FRAME], number = frame, board[ROUND] + 1
    _store(board, ROUND, number)
    with code.strides(share := Variable(code.integer(0)), board[SHARES]):
        _attempt(board, share, number)
    totals = Memory(_record(board, code.integer(0)).address + 8 * SUMS, "float64")
    with code.strides(share := Variable(code.integer(1)), board[SHARES]):
        record = _record(board, share)
        _wait(board, lambda: _load(record, DONE) < number)
        sums = Memory(record.address + 8 * SUMS, "float64")
        with code.strides(i := Variable(code.integer(0)), Memory(frame)[1]):
            totals.write(i, totals.read(i, 1) + sums.read(i, 1))
    return _callable(code)


@functools.cache
def _serve() -> Callable[[int, int], None]:
    code = Code(2)
    board, share = Memory(code.arguments[0]), code.arguments[1]
    last = Variable(code.integer(0))
    with code.repeat(lambda: last > OVER):
        _wait(board, lambda: _load(board, ROUND).equals(last))
        last.set(_load(board, ROUND))
        _attempt(board, share, last)
    return _callable(code)


def _callable(code: Code) -> Callable[[int, int], None]:
    """ctypes releases the GIL for the call."""
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(code.compile())
