"""Writing a function in LLVM with Python's operators, and compiling it for this CPU.

Numba would do this, but it has no vector types, and loading it takes longer than the whole of a
SciPy script. llvmlite, on which it is built, compiles one of these functions in milliseconds.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

WORD, DOUBLE, ADDRESS = ir.IntType(64), ir.DoubleType(), ir.PointerType()
TYPES = {"int32": ir.IntType(32), "int64": WORD, "float32": ir.FloatType(), "float64": DOUBLE}
Operand: TypeAlias = "Value | float"


class Value:
    """An integer, a double or a vector of doubles, in a function that is being written."""

    def __init__(self, code: "Code", value: Any) -> None:
        self.code, self._value = code, value

    @property
    def value(self) -> Any:
        return self._value

    def like(self, other: Operand) -> Any:
        return other.value if isinstance(other, Value) else self._value.type(other)

    def _apply(self, operation: str, other: Operand) -> "Value":
        left, right, builder = self.value, self.like(other), self.code.builder
        if left.type == WORD:
            return Value(self.code, getattr(builder, operation)(left, right))
        # A product and a sum may be fused. Nothing is reordered, so results repeat.
        return Value(self.code, getattr(builder, f"f{operation}")(left, right, flags=["contract"]))

    def _compare(self, relation: str, other: Operand) -> "Value":
        return Value(
            self.code, self.code.builder.icmp_signed(relation, self.value, self.like(other))
        )

    def __add__(self, other: Operand) -> "Value":
        return self._apply("add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self._apply("sub", other)

    def __mul__(self, other: Operand) -> "Value":
        return self._apply("mul", other)

    __rmul__ = __mul__

    def __abs__(self) -> "Value":
        kind = self.value.type
        name = f"llvm.fabs.v{kind.count}f64" if isinstance(kind, ir.VectorType) else "llvm.fabs.f64"
        return self.code.call(name, self, result=kind)

    def __lt__(self, other: Operand) -> "Value":
        return self._compare("<", other)

    def __le__(self, other: Operand) -> "Value":
        return self._compare("<=", other)

    def __gt__(self, other: Operand) -> "Value":
        return self._compare(">", other)

    def equals(self, other: Operand) -> "Value":
        return self._compare("==", other)

    def at_most(self, other: "Value") -> "Value":
        return Value(
            self.code, self.code.builder.select((self < other).value, self.value, other.value)
        )

    def lanes(self, which: Sequence[int]) -> "Value":
        """A vector of these lanes, which may repeat."""
        mask = ir.VectorType(ir.IntType(32), len(which))(list(which))
        return Value(self.code, self.code.builder.shuffle_vector(self.value, self.value, mask))

    def folded(self, count: int) -> "Value":
        """A vector of ``count`` lanes, each the sum of those that lie a multiple of it apart."""
        half = self.value.type.count // 2
        if half < count:
            return self
        return (self.lanes(range(half)) + self.lanes(range(half, 2 * half))).folded(count)


class Variable(Value):
    """A value that a loop can change, by ``+=`` or ``set``."""

    def __init__(self, first: Value) -> None:
        super().__init__(first.code, first.value)
        with self.code.builder.goto_entry_block():
            self._cell = self.code.builder.alloca(first.value.type)
        self.set(first)

    @property
    def value(self) -> Any:
        return self.code.builder.load(self._cell)

    def set(self, value: Operand) -> None:
        self.code.builder.store(self.like(value), self._cell)

    def __iadd__(self, other: Operand) -> "Variable":
        self.set(self + other)
        return self


class Memory:
    """An array at an address. Whatever its type, it is read as 64-bit integers or doubles."""

    def __init__(self, address: Value, dtype: DTypeLike = "int64") -> None:
        self.code, self.address, self.type = address.code, address, TYPES[np.dtype(dtype).name]

    def pointer(self, index: Operand) -> Any:
        builder = self.code.builder
        start = builder.inttoptr(self.address.value, ADDRESS)
        return builder.gep(start, [self.address.like(index)], source_etype=self.type)

    def __getitem__(self, index: Operand) -> Value:
        word = self.code.builder.load(self.pointer(index), typ=self.type)
        return Value(self.code, self.code.builder.zext(word, WORD))

    def __setitem__(self, index: Operand, word: Value) -> None:
        self.code.builder.store(word.value, self.pointer(index))

    def read(self, index: Operand, count: int) -> Value:
        """``count`` neighbouring numbers, as a vector."""
        builder, kind = self.code.builder, ir.VectorType(self.type, count)
        vector = builder.load(self.pointer(index), typ=kind, align=4)
        wide = ir.VectorType(DOUBLE, count)
        return Value(self.code, vector if kind == wide else builder.fpext(vector, wide))

    def prefetch(self, index: Operand) -> None:
        """Ask for a cache line that will soon be needed. Any address is allowed."""
        read, keep, data = (Value(self.code, ir.IntType(32)(flag)) for flag in (0, 3, 1))
        self.code.call("llvm.prefetch.p0", Value(self.code, self.pointer(index)), read, keep, data)

    def write(self, index: Operand, vector: Value) -> None:
        builder, value = self.code.builder, vector.value
        kind = ir.VectorType(self.type, value.type.count)
        narrow = value if kind == value.type else builder.fptrunc(value, kind)
        builder.store(narrow, self.pointer(index), align=4)


class Code:
    """A function of ``count`` integers, which may be addresses. It returns nothing."""

    def __init__(self, count: int) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [WORD] * count), "main")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [Value(self, argument) for argument in function.args]

    def integer(self, value: int) -> Value:
        return Value(self, WORD(value))

    def zeros(self, count: int) -> Value:
        return Value(self, ir.VectorType(DOUBLE, count)(None))

    def call(self, function: str | Value, *arguments: Value, result: Any = None) -> Value:
        """Call one of LLVM's own functions by its name, or any other by its address."""
        module, values = self.builder.module, [argument.value for argument in arguments]
        kind = ir.FunctionType(result or ir.VoidType(), [value.type for value in values])
        if isinstance(function, str):
            callee = module.globals.get(function) or ir.Function(module, kind, function)
        else:
            callee = self.builder.inttoptr(function.value, kind.as_pointer())
        return Value(self, self.builder.call(callee, values))

    def when(self, condition: Value) -> contextlib.AbstractContextManager[None]:
        branch: contextlib.AbstractContextManager[None] = self.builder.if_then(condition.value)
        return branch

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """A ``while`` loop."""
        test, body, end = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition().value, body, end)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(end)

    @contextlib.contextmanager
    def strides(self, index: Variable, stop: Value, step: int = 1) -> Iterator[None]:
        """Advance ``index`` by whole steps, as far as they fit. Another loop may take the rest."""
        with self.repeat(lambda: index + step <= stop):
            yield
            index += step

    def compile(self) -> int:
        """The address of the finished function, which lives as long as the process."""
        self.builder.ret_void()
        text = str(self.builder.module)
        llvm.check_jit_execution()  # raises OSError where LLVM would crash
        with _compiling:
            target, features = _processor()
            machine = target.create_target_machine(llvm.get_host_cpu_name(), features, 2, jit=True)
            module = llvm.parse_assembly(text, llvm.create_context())
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            module.verify()
            # The loops are written as they should run, and need only their variables in registers.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.add_loop_rotate_pass()
            passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
            _engines.append(engine := llvm.create_mcjit_compiler(module, machine))
            engine.finalize_object()
            return int(engine.get_function_address("main"))


@functools.cache
def _processor() -> tuple[Any, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not say, and the processor's name must do
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), features


_engines: list[Any] = []
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of its work
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )
