"""The one representation of native code: typed values inside nested loops.

A routine is built by running Python code on `Value`s, whose operators record what they would compute:

    routine = Routine()
    x, total = routine.arguments.read(0).to("*f64"), routine.variable(0.0)
    for i in routine.range(routine.first, routine.stop):  # Python runs this body once, to record it
        total.value += x[i]

An operation without side effects is recorded once, in the outermost loop that it varies with. Nothing here depends on
the processor or holds an address. `llvm.py` writes the result out for a CPU, and `cuda.py` for a GPU.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TypeAlias

Operand: TypeAlias = "Value | float"
VECTOR = 4  # the number of entries in a vector, in the routines that use one width on every processor
ENTRY_POINT = ("*i64", "i64", "i64")  # a table of arguments, and the range [first, stop) of the work to do


class Scope:
    """A body of operations and inner scopes.

    Attributes:
        kind: "routine", "for", "if", or "repeat" for a loop that tests its condition at the end.
        head: for "for", its counter, start, stop and increment; for the last two, the condition.
    """

    def __init__(self, kind: str, depth: int, head: Sequence["Value"] = ()) -> None:
        self.kind, self.depth, self.head = kind, depth, head
        self.body: list[Value | Scope] = []
        self.known: dict[tuple[object, ...], Value] = {}


class Value:
    """The result of one operation: a number, or a vector of `width` numbers.

    Its `kind` is "f64", "f32", "i64", "i32", "i8" or "i1" (a truth value). An address is "*" and the kind it points to.
    Indexing an address reads or writes memory, and adding an integer to it moves by so many elements.
    """

    __slots__ = ("args", "detail", "kind", "op", "routine", "scope", "width")

    def __init__(
        self, routine: "Routine", scope: Scope, op: str, kind: str, width: int, args: Sequence["Value"], detail: object
    ) -> None:
        self.routine, self.scope, self.op, self.kind, self.width = routine, scope, op, kind, width
        self.args, self.detail = args, detail

    def like(self, other: Operand) -> "Value":
        return other if isinstance(other, Value) else self.routine.constant(other, self.kind)

    def spread(self, width: int) -> "Value":
        """The same number in each place of a vector."""
        if self.width == width:
            return self
        if self.op == "constant":
            return self.routine.pure("constant", self.kind, width, (), self.detail)
        return self.routine.pure("spread", self.kind, width, (self,))

    def apply(self, op: str, *others: Operand, kind: str = "") -> "Value":
        """An operation on each place of the operands. It may be a function of the C math library, such as "sin"."""
        operands = [self, *map(self.like, others)]
        width = max(x.width for x in operands)
        return self.routine.pure(op, kind or self.kind, width, [x.spread(width) for x in operands])

    def __add__(self, other: Operand) -> "Value":
        if self.kind[0] != "*":
            return self.apply("add", other)
        return self.routine.pure("offset", self.kind, 1, (self, self.routine.integer(other)))

    def __sub__(self, other: Operand) -> "Value":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: Operand) -> "Value":
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __and__(self, other: Operand) -> "Value":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Value":
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> "Value":
        return self.apply("xor", other)

    def __rshift__(self, other: Operand) -> "Value":
        return self.apply("shift_right", other)

    def sqrt(self) -> "Value":
        return self.apply("sqrt")

    def __lt__(self, other: Operand) -> "Value":
        return self.apply("lt", other, kind="i1")

    def __gt__(self, other: Operand) -> "Value":
        return self.like(other) < self

    def equals(self, other: Operand) -> "Value":
        return self.apply("eq", other, kind="i1")

    def differs(self, other: Operand) -> "Value":
        """Whether the two values are unequal. That is also so where either is NaN."""
        return self.apply("ne", other, kind="i1")

    def choose(self, if_true: Operand, if_false: Operand) -> "Value":
        """Select between two values as `torch.where` does, with this value as the condition."""
        typed = next((x for x in (if_true, if_false) if isinstance(x, Value)), self.routine.constant(0.0))
        return self.apply("select", typed.like(if_true), typed.like(if_false), kind=typed.kind)

    def to(self, kind: str) -> "Value":
        """The same number as another kind. An integer may also become an address."""
        return self if kind == self.kind else self.apply("convert", kind=kind)

    def reinterpret(self, kind: str) -> "Value":
        """The same bits as another kind."""
        return self.apply("reinterpret", kind=kind)

    def place(self, number: int) -> "Value":
        return self if self.width == 1 else self.routine.pure("place", self.kind, 1, (self,), number)

    def total(self) -> "Value":
        """The sum of the places of a vector."""
        return self if self.width == 1 else self.routine.pure("total", self.kind, 1, (self,))

    def read(self, index: Operand = 0, width: int = 1, mask: "Value | None" = None) -> "Value":
        """Load from memory that the routine never writes. Such a load may be moved out of a loop."""
        return self.routine.pure("load", self.kind[1:], width, (self + index, *([mask] if mask else [])))

    def load(self, index: Operand = 0, width: int = 1, mask: "Value | None" = None) -> "Value":
        """Load `width` adjacent elements. Where the `mask` is false, no memory is touched and the result is 1."""
        return self.routine.effect("load", self.kind[1:], width, (self + index, *([mask] if mask else [])))

    def store(self, index: Operand, value: Operand, mask: "Value | None" = None) -> None:
        value = value if isinstance(value, Value) else self.routine.constant(value, self.kind[1:])
        self.routine.effect("store", "", value.width, (value, self + index, *([mask] if mask else [])))

    __getitem__, __setitem__, __radd__, __rmul__ = load, store, __add__, __mul__


class Variable:
    """A value that a loop can change. `address` is where it is kept."""

    def __init__(self, address: Value) -> None:
        self.address = address

    @property
    def value(self) -> Value:
        return self.address.load(0, int(str(self.address.detail)))

    @value.setter
    def value(self, new: Value) -> None:
        self.address[0] = new.spread(int(str(self.address.detail)))


class Routine:
    """A function that returns nothing. By default its parameters are `arguments`, `first` and `stop`."""

    def __init__(self, kinds: Sequence[str] = ENTRY_POINT) -> None:
        self.top = Scope("routine", 0)
        self._open = [self.top]
        self.parameters = [Value(self, self.top, "parameter", kind, 1, (), None) for kind in kinds]
        self.arguments, self.first, self.stop = self.parameters[:3]

    def pure(self, op: str, kind: str, width: int, args: Sequence[Value], detail: object = None) -> Value:
        scope = self.top
        for arg in args:
            scope = arg.scope if arg.scope.depth > scope.depth else scope
        if (value := scope.known.get(key := (op, kind, width, detail, *args))) is None:
            value = scope.known[key] = Value(self, scope, op, kind, width, args, detail)
            scope.body.append(value)
        return value

    def effect(self, op: str, kind: str, width: int, args: Sequence[Value], detail: object = None) -> Value:
        """An operation that must stay where it is, because it writes memory or reads what may be written."""
        self._open[-1].body.append(value := Value(self, self._open[-1], op, kind, width, args, detail))
        return value

    def constant(self, number: float, kind: str = "f64") -> Value:
        return self.pure("constant", kind, 1, (), float(number).hex() if kind == "f64" else int(number))

    def integer(self, number: Operand) -> Value:
        return number if isinstance(number, Value) else self.constant(number, "i64")

    def vector(self, places: Sequence[Operand]) -> Value:
        """Plain numbers among the places are integers."""
        values = list(map(self.integer, places))
        return self.pure("vector", values[0].kind, len(values), values) if values[1:] else values[0]

    def named_arguments(self, **kinds: str) -> dict[str, Value]:
        """The first entries of the table of arguments, each as the given kind."""
        return {name: self.arguments.read(number).to(kind) for number, (name, kind) in enumerate(kinds.items())}

    def variable(self, initial: Operand) -> Variable:
        if not isinstance(initial, Value):
            initial = self.constant(initial, "f64" if isinstance(initial, float) else "i64")
        self.top.body.append(address := Value(self, self.top, "allocate", "*" + initial.kind, 1, (), initial.width))
        address[0] = initial
        return Variable(address)

    def call(self, target: "Routine | Value", *args: Operand) -> None:
        """Call another routine, or the compiled one whose address is `target`."""
        by_address = [target] if isinstance(target, Value) else []
        self.effect("call", "", 1, [*by_address, *map(self.integer, args)], None if by_address else target)

    def call_one_of(self, targets: Sequence["Routine"], number: Value, *args: Operand) -> None:
        """Call the routine that has this number. A GPU has no cheap call by address."""
        for own, target in enumerate(targets):
            with self.only_if(number.equals(own)):
                self.call(target, *args)

    def enter(self, kind: str, *head: Value) -> Scope:
        self._open.append(scope := Scope(kind, len(self._open), head))
        return scope

    def leave(self) -> None:
        """A scope joins its parent only now, so that what has moved out of it comes first."""
        scope = self._open.pop()
        self._open[-1].body.append(scope)

    def begin_loop(self, start: Operand, stop: Operand, increment: Operand = 1) -> Value:
        """Open a loop, which `leave` closes, and return its counter."""
        scope = self.enter("for")
        counter = Value(self, scope, "counter", "i64", 1, (), None)
        scope.head = counter, *map(self.integer, (start, stop, increment))
        return counter

    def range(
        self, start: Operand, stop: Operand, increment: Operand = 1, backwards: Value | None = None
    ) -> Iterator[Value]:
        """Record a loop, in a `for` statement. Where `backwards` is true, it counts down."""
        counter = self.begin_loop(start, stop, increment)
        yield backwards.choose(self.integer(start) + stop - 1 - counter, counter) if backwards else counter
        self.leave()

    @contextlib.contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        self.enter("if", condition)
        yield
        self.leave()

    @contextlib.contextmanager
    def repeat_while(self, condition: Variable) -> Iterator[None]:
        """Run the body, and then again for as long as it leaves the condition true."""
        scope = self.enter("repeat")
        yield
        scope.head = (condition.value,)
        self.leave()
