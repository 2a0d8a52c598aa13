"""Vector loops compiled in memory by LLVM (llvmlite): no compiler on the node and no cache on disk.

``Kernel`` writes each instruction into the outermost loop in which its operands are known, once. A
generator can therefore state a formula per vector, and only what varies stays in the innermost loop.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from pkvn.runtime.jit.machine_code import address_of, host_features, load


@dataclass(frozen=True)
class Value:
    name: str
    type: str
    depth: int = 0

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def lanes(self) -> int:
        """0 for a scalar."""
        return int(self.type[1:].split()[0]) if self.type.startswith("<") else 0

    @property
    def element(self) -> str:
        return self.type.split()[-1].rstrip(">")


@dataclass(frozen=True)
class Chunk:
    """``width`` consecutive elements of a row, from ``shift + start``."""

    shift: Value
    start: int
    width: int


@dataclass
class _Scope:
    lines: list[str] = field(default_factory=list)
    known: dict[str, Value] = field(default_factory=dict)


Operand = Value | int | float
_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq"}
_FLUSH_DENORMALS = 0x8040  # the FTZ and DAZ bits of x86's MXCSR


def vector_lanes(features: dict[str, bool]) -> int:
    return 8 if features.get("avx512f") else 4


class Kernel:
    """One function under construction. Its parameters are "ptr", "i64" or "double"; it returns a double.

    Its numbers, and the elements that its pointers step over, are of the type ``real``: "double" or "float".
    """

    def __init__(self, *parameters: str, lanes: int | None = None, real: str = "double") -> None:
        self.real = real
        self._features = host_features()
        self.lanes = lanes or vector_lanes(self._features)
        self.vector = f"<{self.lanes} x {real}>"
        self.zero = Value("zeroinitializer", self.vector)
        self.parameters = [Value(f"%p{index}", kind) for index, kind in enumerate(parameters)]
        self._scopes = [_Scope()]
        self._slots: list[str] = []
        self._declarations: set[str] = set()
        self._count = 0
        self._float_mode: tuple[Value, Value] | None = None
        if self._features.get("sse2"):
            # A Gaussian's tails reach denormal numbers, on which x86 can be a hundred times slower.
            slot = self._slot("i32")
            self._write(f"call void @llvm.x86.sse.stmxcsr({slot})")
            self._float_mode = slot, self._emit("i32", f"load i32, {slot}")
            self._set_float_mode(slot, self._emit("i32", f"or {self._float_mode[1]}, {_FLUSH_DENORMALS}"))

    def add(self, a: Operand, b: Operand) -> Value:
        return self._arithmetic("add", a, b)

    def sub(self, a: Operand, b: Operand) -> Value:
        return self._arithmetic("sub", a, b)

    def mul(self, a: Operand, b: Operand) -> Value:
        return self._arithmetic("mul", a, b)

    def quotient(self, a: Operand, b: int) -> Value:
        return self._emit("i64", f"udiv {self._value(a)}, {b}", self._value(a))

    def div(self, a: Operand, b: Operand) -> Value:
        return self._arithmetic("div", a, b)

    def bitwise(self, operation: str, a: Value, b: Operand) -> Value:
        return self._arithmetic(operation, a, b)

    def splat(self, value: Operand) -> Value:
        return self._splat(self._value(value), self.lanes)

    def select(self, relation: str, a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Value:
        """``then if a < b else otherwise``, for any of the relations. None holds of a NaN."""
        a, b, then, otherwise = map(self._value, (a, b, then, otherwise))
        comparison = f"{'icmp s' if a.type == 'i64' else 'fcmp o'}{_RELATIONS[relation]} {a}, {b.name}"
        test = self._emit(f"<{a.lanes} x i1>" if a.lanes else "i1", comparison, a, b)
        return self._emit(then.type, f"select {test}, {then}, {otherwise}", test, then, otherwise)

    def least(self, a: Value, b: Value) -> Value:
        """``a``, if either is NaN; and likewise `most`."""
        return self.select("<", b, a, b, a)

    def most(self, a: Value, b: Value) -> Value:
        return self.select(">", b, a, b, a)

    def intrinsic(self, name: str, value: Value) -> Value:
        """LLVM's own "sqrt", "fabs" or "ceil", of doubles."""
        function = f"{value.type} @llvm.{name}.{f'v{value.lanes}' if value.lanes else ''}f64"
        self._declarations.add(f"declare {function}({value.type})")
        return self._emit(value.type, f"call {function}({value})", value)

    def library(self, function: str | Callable[..., float], *vectors: Value) -> Value:
        """Lane by lane: a function of the C library, or a kernel of doubles, which must outlive this one."""
        if isinstance(function, str):
            self._declarations.add(f"declare double @{function}({', '.join(['double'] * len(vectors))})")
        name = f"@{function}" if isinstance(function, str) else self._entry_point(function)
        result = self.zero
        for lane in range(self.lanes):
            arguments = [self._emit("double", f"extractelement {vector}, i32 {lane}", vector) for vector in vectors]
            value = self._emit("double", f"call double {name}({', '.join(map(str, arguments))})", *arguments)
            result = self._emit(self.vector, f"insertelement {result}, {value}, i32 {lane}", result, value)
        return result

    def as_double(self, whole: Value) -> Value:
        return self._emit("double", f"sitofp {whole} to double", whole)

    def whole_and_fraction(self, value: Value, least: Operand, most: Operand) -> tuple[Value, Value]:
        """Of a double, after holding it between two limits that are not negative."""
        for relation, limit in ((">", least), ("<", most)):
            value = self.select(relation, value, limit, value, limit)
        whole = self._emit("i64", f"fptosi {value} to i64", value)
        return whole, self.sub(value, self.as_double(whole))

    def last_below(self, table: Value, length: int, value: Value, relation: str = "<") -> Value:
        """The index of the last such entry of a rising table, or 0, by a bisection without branches."""
        index = self._value(0)
        while length > 1:
            half, length = length // 2, length - length // 2
            is_below = self.select(relation, self.read(self.at(table, self.add(index, half))), value, 1, 0)
            index = self.add(index, self.mul(is_below, half))  # LLVM would turn a choice of indices into a branch
        return index

    def add_to(self, pointer: Value, value: Value) -> None:
        self.write(pointer, self.add(self.current(pointer, value.type), value))

    def total(self, operands: Sequence[Operand]) -> Value:
        """A sum that adds the outermost operands first, so that their part of it is hoisted."""
        first, *rest = sorted(map(self._value, operands), key=lambda value: value.depth)
        for value in rest:
            first = self.add(first, value)
        return first

    def address(self, address: int) -> Value:
        """A pointer to memory that stays put for the life of the compiled function."""
        return self._emit("ptr", f"inttoptr i64 {address} to ptr")

    def at(self, pointer: Value, offset: Operand, element: str | None = None) -> Value:
        """``offset`` elements past a pointer."""
        offset = self._value(offset)
        if offset.name == "0":
            return pointer
        return self._emit("ptr", f"getelementptr {element or self.real}, {pointer}, {offset}", pointer, offset)

    def distance(self, a: Value, b: Value) -> Value:
        """``a - b`` in elements."""
        gap = self.sub(*(self._emit("i64", f"ptrtoint {p} to i64", p) for p in (a, b)))
        return self._emit("i64", f"ashr {gap}, {3 if self.real == 'double' else 2}", gap)

    def read(self, pointer: Value, kind: str | None = None) -> Value:
        """A load that may be hoisted and shared: the kernel must not read again what it has written."""
        kind = kind or self.real
        return self._emit(kind, f"load {kind}, {pointer}, align 4", pointer)

    def entry(self, table: Value, *indices: Operand) -> Value:
        """Read a table of int64 at the sum of the indices."""
        for index in indices:
            table = self.at(table, index, "i64")
        return self.read(table, "i64")

    def fetch(self, pointer: Value, count: int | None = None, element: str | None = None) -> Value:
        """A vector, of ``count`` elements if given, loaded here and now: the kernel may have written them."""
        return self.current(pointer, f"<{count or self.lanes} x {element or self.real}>")

    def prefetch(self, pointer: Value) -> None:
        """Start bringing a cache line from memory. Any address will do."""
        self._write(f"call void @llvm.prefetch.p0({pointer}, i32 0, i32 2, i32 1)")

    def call(self, function: Callable[..., float] | Value, *arguments: Operand) -> None:
        """Call another compiled kernel, which must outlive this one, or a pointer to one."""
        target = function.name if isinstance(function, Value) else self._entry_point(function)
        self._write(f"{self._fresh()} = call double {target}({', '.join(map(str, map(self._value, arguments)))})")

    def variable(self, first: Operand) -> Value:
        """A place to ``write`` to, and to get the ``current`` value of."""
        slot = self._slot(self._value(first).type)
        self.write(slot, self._value(first))
        return slot

    def counter(self) -> Callable[[], Value]:
        """A function that gives how often the running code has passed the places where it was called."""
        slot = self.variable(0)

        def count() -> Value:
            so_far = self.current(slot, "i64")
            self.write(slot, self.add(so_far, 1))
            return so_far

        return count

    def pick(self, vector: Value, lanes: Sequence[int | None]) -> Value:
        """A vector of any length, from these lanes of another; None gives a zero."""
        zeros = Value("zeroinitializer", vector.type)
        return self._shuffle(vector, zeros, [vector.lanes if lane is None else lane for lane in lanes])

    def transposed(self, vectors: Sequence[Value]) -> list[Value]:
        """Of a square of vectors. Zeros stand in for missing ones."""
        n, rows = self.lanes, [*vectors, *[self.zero] * (self.lanes - len(vectors))]
        for bit in (n >> level for level in range(1, n.bit_length())):
            low = [n + lane - bit if lane & bit else lane for lane in range(n)]
            for i in (i for i in range(n) if not i & bit):
                pair = rows[i], rows[i + bit]
                rows[i], rows[i + bit] = self._shuffle(*pair, low), self._shuffle(*pair, [lane + bit for lane in low])
        return rows

    def convert(self, value: Value, element: str) -> Value:
        """Between "double" and "float"."""
        if value.element == element:
            return value
        kind = value.type.replace(value.element, element)
        return self._emit(kind, f"{'fpext' if element == 'double' else 'fptrunc'} {value} to {kind}", value)

    def place(self, row: Value, chunk: Chunk, offset: int = 0) -> Value:
        return self.at(self.at(row, chunk.shift), chunk.start + offset)

    def gather(self, *pieces: tuple[Value, int]) -> Value:
        """A vector of consecutive (pointer, width) pieces, with zeros in the lanes left over."""
        result, filled = self.zero, 0
        for pointer, width in pieces:
            piece = self.read(pointer, f"<{width} x {self.real}>")
            if width == self.lanes:
                return piece
            piece = self._shuffle(piece, piece, [min(lane, width - 1) for lane in range(self.lanes)])
            inside = range(filled, filled + width)
            mask = [self.lanes + lane - filled if lane in inside else lane for lane in range(self.lanes)]
            result, filled = self._shuffle(result, piece, mask), filled + width
        return result

    def load(self, row: Value, chunk: Chunk, offset: int = 0) -> Value:
        return self.gather((self.place(row, chunk, offset), chunk.width))

    def store(self, row: Value, chunk: Chunk, vector: Value) -> None:
        if chunk.width < self.lanes:
            vector = self._shuffle(vector, vector, range(chunk.width))
        self.write(self.place(row, chunk), vector)

    def write(self, pointer: Value, value: Value) -> None:
        self._write(f"store {value}, {pointer}, align 4")

    def accumulator(self) -> Value:
        """A running vector sum of doubles, which starts from zero each time this point is reached."""
        slot = self._slot(kind := f"<{self.lanes} x double>")
        self.write(slot, Value("zeroinitializer", kind))
        return slot

    def accumulate(self, slot: Value, vector: Value) -> None:
        self.write(slot, self.add(self.fetch(slot, element="double"), self.convert(vector, "double")))

    def reduce(self, slot: Value) -> Value:
        return self.across(self.fetch(slot, element="double"))

    def across(self, vector: Value) -> Value:
        """The sum of its lanes."""
        return self.total(
            [self._emit("double", f"extractelement {vector}, i32 {i}", vector) for i in range(self.lanes)]
        )

    def summed(self, count: Operand, terms: Callable[[Value], Sequence[Value]]) -> list[Value]:
        """Of each of some vectors, over an index from 0. Unlike an `accumulator`, the sums stay in registers."""
        with self.loop(0, count) as index:
            totals, tag = [], index.name
            for term in terms(index):
                totals.append(self.add(before := Value(self._fresh(), term.type, index.depth), term))
                choices = f"[zeroinitializer, {tag}.before], [{totals[-1].name}, {tag}.latch]"
                self._scopes[-1].lines.insert(0, f"{before.name} = phi {term.type} {choices}")
        return [Value(total.name, total.type, index.depth - 1) for total in totals]

    @contextmanager
    def loop(self, first: Operand, stop: Operand, step: int = 1, wanted: Value | None = None) -> Iterator[Value]:
        """A loop over a range that must not be empty. It ends early once the `variable` ``wanted`` is the double 0."""
        tag = self._fresh()[1:]
        index = Value(f"%{tag}", "i64", len(self._scopes))
        self._scopes.append(_Scope())
        yield index
        if wanted:
            stop = self.select("==", self.current(wanted, "double"), 0.0, 0, stop)
        body = self._scopes.pop().lines
        self._scopes[-1].lines += [
            f"br label %{tag}.before\n{tag}.before:\nbr label %{tag}.body\n{tag}.body:",
            f"%{tag} = phi i64 [{self._value(first).name}, %{tag}.before], [%{tag}.next, %{tag}.latch]",
            *body,
            f"br label %{tag}.latch\n{tag}.latch:\n%{tag}.next = add i64 %{tag}, {step}",
            f"%{tag}.more = icmp slt i64 %{tag}.next, {self._value(stop).name}",
            f"br i1 %{tag}.more, label %{tag}.body, label %{tag}.after\n{tag}.after:",
        ]

    def row(self, length: int, edge: int, unroll: int, body: Callable[[list[Chunk]], None]) -> None:
        """Call ``body`` for groups of up to ``unroll`` vectors that cover a row.

        Chunks within ``edge`` elements of either end have a shift of 0, so their place is known here.
        """
        span = unroll * self.lanes
        head = -(-edge // span) * span
        tail = head + (length - head - edge) // span * span

        def straight(shift: Value, first: int, stop: int) -> None:
            chunks = [Chunk(shift, i, min(self.lanes, stop - i)) for i in range(first, stop, self.lanes)]
            groups = -(-len(chunks) // unroll)
            for group in range(groups):
                body(chunks[group * len(chunks) // groups : (group + 1) * len(chunks) // groups])

        if tail - head < 2 * span:
            straight(self._value(0), 0, length)
            return
        straight(self._value(0), 0, head)
        with self.loop(head, tail, span) as shift:
            straight(shift, 0, span)
        straight(self._value(0), tail, length)

    def compile(self, result: Value | None = None) -> Callable[..., float]:
        """The machine code for this processor. Pointers are passed as integer addresses."""
        if self._float_mode:
            self._set_float_mode(*self._float_mode)
        source = [
            "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
            "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)",
            *sorted(self._declarations),
            f"define double @kernel({', '.join(map(str, self.parameters))}) {{",
            *self._slots,
            *self._scopes[0].lines,
            f"ret {result or 'double 0.0'}\n}}",
        ]
        return load("\n".join(source), [parameter.type for parameter in self.parameters])

    def _entry_point(self, function: Callable[..., float]) -> str:
        return self.address(address_of(function)).name

    def _arithmetic(self, operation: str, left: Operand, right: Operand) -> Value:
        a, b = self._value(left), self._value(right)
        if a.type == "i64":
            return self._emit("i64", f"{operation} {a}, {b.name}", a, b)
        if a.lanes != b.lanes:
            a, b = (self._splat(value, max(a.lanes, b.lanes)) for value in (a, b))
        return self._emit(a.type, f"f{operation} contract {a}, {b.name}", a, b)

    def _value(self, operand: Operand) -> Value:
        if isinstance(operand, Value):
            return operand
        if isinstance(operand, float):
            exact = operand if self.real == "double" else ctypes.c_float(operand).value
            return Value("0x" + struct.pack(">d", exact).hex(), self.real)
        return Value(str(operand), "i64")

    def _splat(self, value: Value, lanes: int) -> Value:
        if value.lanes:
            return value
        kind = f"<{lanes} x {value.type}>"
        first = self._emit(kind, f"insertelement {kind} poison, {value}, i32 0", value)
        return self._shuffle(first, first, [0] * lanes)

    def _shuffle(self, a: Value, b: Value, lanes: Sequence[int]) -> Value:
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self._emit(f"<{len(lanes)} x {a.element}>", f"shufflevector {a}, {b}, {mask}", a, b)

    def _emit(self, kind: str, instruction: str, *operands: Value) -> Value:
        depth = max((operand.depth for operand in operands), default=0)
        scope = self._scopes[depth]
        if instruction not in scope.known:
            scope.known[instruction] = Value(self._fresh(), kind, depth)
            scope.lines.append(f"{scope.known[instruction].name} = {instruction}")
        return scope.known[instruction]

    def current(self, pointer: Value, kind: str) -> Value:
        value = Value(self._fresh(), kind, len(self._scopes) - 1)
        self._write(f"{value.name} = load {kind}, {pointer}, align 4")
        return value

    def _slot(self, kind: str) -> Value:
        slot = Value(self._fresh(), "ptr")
        self._slots.append(f"{slot.name} = alloca {kind}")
        return slot

    def _set_float_mode(self, slot: Value, mode: Value) -> None:
        self._write(f"store {mode}, {slot}\ncall void @llvm.x86.sse.ldmxcsr({slot})")

    def _write(self, line: str) -> None:
        self._scopes[-1].lines.append(line)

    def _fresh(self) -> str:
        self._count += 1
        return f"%v{self._count}"
