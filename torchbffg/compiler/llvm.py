"""Write a `Routine` as LLVM IR. This is the only module that does."""

import itertools
import struct
from typing import cast

from torchbffg.compiler.loops import Routine, Scope, Value

ENTRY_NAME = "sweep"
_TYPES = {"f64": "double", "f32": "float", "": "void"}
_ON_REALS = {name: f"f{name} contract" for name in ("add", "sub", "mul", "div")}
_ON_REALS |= {"neg": "fneg", "lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_ON_INTEGERS = {name: name for name in ("add", "sub", "mul", "and", "or", "xor")}
_ON_INTEGERS |= {"lt": "icmp slt", "eq": "icmp eq", "ne": "icmp ne"}
_ON_INTEGERS |= {"shift_left": "shl", "shift_right": "ashr", "shift_right_unsigned": "lshr"}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "abs": "fabs", "copysign": "copysign"}
_CONVERSIONS = {("f32", "f64"): "fpext", ("f64", "f32"): "fptrunc", ("f64", "i64"): "fptosi", ("i32", "i64"): "sext"}
_CONVERSIONS |= {("i64", "i32"): "trunc", ("i32", "f64"): "sitofp"}
_CONVERSIONS |= {("i64", "f64"): "sitofp", ("i8", "f64"): "uitofp", ("i1", "i8"): "zext", ("i1", "i64"): "zext"}


def _type(kind: str, width: int = 1) -> str:
    element = "ptr" if kind.startswith("*") else _TYPES.get(kind, kind)
    return element if width == 1 or not kind else f"<{width} x {element}>"


def _literal(kind: str, width: int, number: object) -> str:
    text = f"0x{struct.pack('>d', float.fromhex(number)).hex()}" if isinstance(number, str) else str(number)
    return text if width == 1 else "<" + ", ".join([f"{_type(kind)} {text}"] * width) + ">"


def source_of(routine: Routine) -> str:
    """A module whose function `ENTRY_NAME` is the routine."""
    module = _Module()
    module.define(routine)
    return "\n".join([*sorted(module.declarations), *module.definitions])


class _Module:
    def __init__(self) -> None:
        self.declarations, self.definitions, self._names = set[str](), list[str](), dict[Routine, str]()

    def define(self, routine: Routine) -> str:
        if routine not in self._names:
            self._names[routine] = name = f"inner{len(self._names)}" if self._names else ENTRY_NAME
            self.definitions.append(_Function(self, routine).definition(name))
        return self._names[routine]


class _Function:
    def __init__(self, module: _Module, routine: Routine) -> None:
        self.module, self.routine, self.numbers = module, routine, itertools.count()
        self.names = {value: f"%parameter{i}" for i, value in enumerate(routine.parameters)}
        self.lines: list[str] = []
        self.allocations: list[str] = []  # LLVM turns only those of the first block into registers

    def definition(self, name: str) -> str:
        self.body(self.routine.top)
        head = f"define void @{name}({', '.join(map(self.typed, self.routine.parameters))}) {{"
        return "\n".join([head, *self.allocations, *self.lines, "ret void", "}"])

    def typed(self, value: Value) -> str:
        return f"{_type(value.kind, value.width)} {self.names[value]}"

    def assign(self, instruction: str, lines: list[str] | None = None) -> str:
        name = f"%v{next(self.numbers)}"
        (self.lines if lines is None else lines).append(f"{name} = {instruction}")
        return name

    def body(self, scope: Scope) -> None:
        for item in scope.body:
            if isinstance(item, Scope):
                self.scope(item)
            else:
                self.names[item] = self.operation(item)

    def scope(self, scope: Scope) -> None:
        label, lines = f"{scope.kind}{next(self.numbers)}", self.lines
        enter_if = f"br i1 {{}}, label %{label}, label %{label}.done".format
        if scope.kind == "for":
            counter, (start, stop, increment) = f"%{label}.counter", (self.names[x] for x in scope.head[1:])
            lines += [f"br label %{label}.before", f"{label}.before:"]
            lines += [enter_if(self.assign(f"icmp slt i64 {start}, {stop}")), f"{label}:"]
            lines.append(f"{counter} = phi i64 [{start}, %{label}.before], [%{label}.next, %{label}.end]")
            self.names[scope.head[0]] = counter
            self.body(scope)
            lines += [f"br label %{label}.end", f"{label}.end:", f"%{label}.next = add i64 {counter}, {increment}"]
            lines.append(enter_if(self.assign(f"icmp slt i64 %{label}.next, {stop}")))
        else:
            lines += [enter_if(self.names[scope.head[0]] if scope.kind == "if" else "true"), f"{label}:"]
            self.body(scope)
            lines.append(f"br label %{label}.done" if scope.kind == "if" else enter_if(self.names[scope.head[0]]))
        lines.append(f"{label}.done:")

    def external(self, result: str, name: str, *typed: str, flags: str = "") -> str:
        """Call an intrinsic or a function of the C library. Each argument is its type and its name."""
        types = (text[: text.index(">") + 1] if text[0] == "<" else text.split()[0] for text in typed)
        self.module.declarations.add(f"declare {result} @{name}({', '.join(types)})")
        instruction = f"call {flags}{result} @{name}({', '.join(typed)})"
        return self.statement(instruction) if result == "void" else self.assign(instruction)

    def statement(self, instruction: str) -> str:
        self.lines.append(instruction)
        return ""

    def vector(self, own: str, places: list[str]) -> str:
        result = "undef"
        for number, place in enumerate(places):
            result = self.assign(f"insertelement {own} {result}, {place}, i32 {number}")
        return result

    def operation(self, value: Value) -> str:
        op, args, width, own = value.op, value.args, value.width, _type(value.kind, value.width)
        if op == "constant":
            return _literal(value.kind, width, value.detail)
        if op == "allocate":
            return self.assign(f"alloca {_type(value.kind[1:], cast(int, value.detail))}, align 64", self.allocations)
        typed, instructions = list(map(self.typed, args)), _ON_REALS if args[0].kind == "f64" else _ON_INTEGERS
        if op in instructions:
            return self.assign(f"{instructions[op]} {', '.join([typed[0], *(self.names[x] for x in args[1:])])}")
        if op == "offset":
            unmoved = self.names[args[1]] == "0"
            instruction = f"getelementptr {_type(value.kind[1:])}, {', '.join(typed)}"
            return self.names[args[0]] if unmoved else self.assign(instruction)
        if op in ("load", "store"):
            return self.memory(value, typed)
        if op == "atomic_add":
            return self.assign(f"atomicrmw add {', '.join(typed)} seq_cst")
        if op == "select":
            return self.assign(f"select {', '.join(typed)}")
        if op in ("convert", "reinterpret"):
            conversion = "bitcast" if op == "reinterpret" else _CONVERSIONS.get((args[0].kind, value.kind), "inttoptr")
            return self.assign(f"{conversion} {typed[0]} to {own}")
        if op == "vector":
            return self.vector(own, typed)
        if op == "spread":
            first = self.vector(own, typed)
            return self.assign(f"shufflevector {own} {first}, {own} undef, <{width} x i32> zeroinitializer")
        if op == "place":
            return self.assign(f"extractelement {typed[0]}, i32 {value.detail}")
        if op == "total":
            name = f"llvm.vector.reduce.fadd.v{args[0].width}f64"
            return self.external(own, name, "double -0.0", typed[0], flags="reassoc ")
        if op == "call":
            callee = value.detail
            target = f"@{self.module.define(callee)}" if isinstance(callee, Routine) else typed.pop(0).split()[1]
            return self.statement(f"call void {target}({', '.join(typed)})")
        if op in _INTRINSICS:
            return self.external(own, f"llvm.{_INTRINSICS[op]}.{f'v{width}' * (width > 1)}f64", *typed)
        if width == 1:
            return self.external(own, op, *typed)
        by_place = ([f"double {self.assign(f'extractelement {x}, i32 {i}')}" for x in typed] for i in range(width))
        return self.vector(own, [f"double {self.external('double', op, *scalars)}" for scalars in by_place])

    def memory(self, value: Value, typed: list[str]) -> str:
        op, width, own = value.op, value.width, _type(value.kind, value.width)
        if len(typed) == (2 if op == "store" else 1):
            rest = ", ".join(typed) + ", align 8" * (width > 1)
            return self.statement(f"store {rest}") if op == "store" else self.assign(f"load {own}, {rest}")
        *where, mask = typed
        elsewhere = [] if op == "store" else [f"{own} {_literal('f64', width, (1.0).hex())}"]
        return self.external(own, f"llvm.masked.{op}.v{width}f64.p0", *where, "i32 8", mask, *elsewhere)
