"""Newick and extended Newick, read and written without recursion."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchbffg.errors import InputError, listing

MAX_VERTICES = 5_000_000
_TOKEN = re.compile(r"""\s*+(?:([(),:;\]])|('(?:[^']|'')*+'|"[^"]*+")|(\[)|([^()\[\],:;'"\s][^()\[\],:;]*+)|(['"]))""")
_BRACKET = re.compile(r"[\[\]]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SUPPORT = re.compile(r"[\d.eE+-]*\d(/[\d.eE+-]+)*", re.ASCII)
_HYBRID = re.compile(r"(.*)#((?:H|R|LGT|Hybrid|Ret)?_?\d+)", re.DOTALL | re.IGNORECASE)
_LIKE_A_HYBRID = re.compile(r"(?i)(h|hyb|hybrid|r|ret|lgt)_?\d+")
_FIELDS = ("a branch length", "a support value", "an inheritance weight")
_BARE = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*")


@dataclass
class Parsed:
    """A parsed tree or network, with its vertices in preorder.

    The length of an edge is None if it was not given. Only a network has `inheritance`, which is NaN where no weight
    was given.
    """

    names: list[str] = field(default_factory=list)
    edges: list[tuple[int, int]] = field(default_factory=list)
    lengths: list[float | None] = field(default_factory=list)
    inheritance: list[float] | None = None


def place(text: str, position: int) -> str:
    return f"line {text.count(chr(10), 0, position) + 1}, column {position - text.rfind(chr(10), 0, position)}"


def comment_end(text: str, start: int) -> int:
    """Find the end of the comment that opens at `start`. Comments may be nested."""
    depth = 0
    for bracket in _BRACKET.finditer(text, start):
        depth += 1 if bracket.group() == "[" else -1
        if not depth:
            return bracket.end()
    raise InputError(f"{place(text, start)}: the comment that opens here never closes with ].")


def tokens(text: str, position: int = 0) -> Iterator[tuple[str, str, int]]:
    """Yield each token's kind, value and position, and skip comments. A kind is "quoted", "word" or punctuation."""
    while match := _TOKEN.match(text, position):
        mark, quoted, comment, word, stray = match.groups()
        start, position = match.start(match.lastindex or 0), match.end()
        if stray or mark == "]":
            raise InputError(f"{place(text, start)}: the {stray or mark} here has no partner.")
        if comment:
            position = comment_end(text, start)
        elif quoted:
            yield "quoted", quoted[1:-1].replace("''", "'") if quoted[0] == "'" else quoted[1:-1], start
        else:
            yield (mark, mark, start) if mark else ("word", word.rstrip(), start)


def parse(text: str, position: int = 0, translate: Mapping[str, str] | None = None) -> tuple[Parsed, int]:
    """Parse the tree that starts at `position`. Return it, and the position at which it ends."""
    end = text.find(";", position) % (len(text) + 1)
    if text.find("[", position, end) < 0 and sum(text.count(mark, position, end) for mark in "(,") >= MAX_VERTICES:
        raise InputError(f"the tree has more than {MAX_VERTICES:,} vertices, which is the limit.")
    parents, names, tags = [-1], [""], [""]
    lengths: list[float | None] = [None]
    open_clades: list[int] = []
    weights: dict[int, float] = {}
    # The stage says how much of the current vertex has been read: it is fresh, closed, named or measured.
    current, stage, fields, inner, end = 0, "fresh", 0, set(), len(text)
    for kind, value, at in tokens(text, position):
        if kind == ";":
            end = at + 1
            break
        if (kind == "(" and stage == "fresh") or (kind == "," and open_clades):
            if kind == "(":
                open_clades.append(current)
                inner.add(current)
            current, stage, fields = len(parents), "fresh", 0
            if current >= MAX_VERTICES:
                raise InputError(f"the tree has more than {MAX_VERTICES:,} vertices, which is the limit.")
            parents.append(open_clades[-1])
            names.append("")
            tags.append("")
            lengths.append(None)
        elif kind == ")" and open_clades:
            current, stage, fields = open_clades.pop(), "closed", 0
        elif kind == ":" and fields < 3:  # extended Newick has length, support and inheritance
            stage, fields = "colon", fields + 1
        elif kind == "word" and stage == "colon":
            number = re.sub(r"[\r\n]", "", value).replace("−", "-")
            if not _NUMBER.fullmatch(number):
                raise InputError(f"{place(text, at)}: {value[:30]!r} is not {_FIELDS[fields - 1]}.")
            weights |= {current: float(number)} if fields == 3 else {}
            lengths[current], stage = float(number) if fields == 1 else lengths[current], "measured"
        elif kind in ("word", "quoted") and stage in ("fresh", "closed"):
            if kind == "word":
                value = re.sub(r"\s*[\r\n]\s*", "", value) if "\n" in value or "\r" in value else value
                if hybrid := "#" in value and _HYBRID.fullmatch(value):
                    value, tags[current] = hybrid.groups()
                if stage == "closed" and _SUPPORT.fullmatch(value):
                    value = ""
            names[current], stage = (translate or {}).get(value, value), "named"
        elif kind == "word" and stage == "named" and (hybrid := _HYBRID.fullmatch(value)) and not hybrid[1]:
            tags[current] = hybrid[2]
        else:
            raise InputError(
                f"{place(text, at)}: unexpected {value[:30]!r}. "
                "Check the brackets and commas, and put names with punctuation in single quotes."
            )
    if open_clades:
        raise InputError(
            f"{place(text, end)}: the tree ends with {len(open_clades)} bracket(s) still open. Is the file cut short?"
        )
    if not inner and not names[0]:
        raise InputError("there is no tree here.")
    tags = [tag.upper() for tag in tags]
    _refuse_other_notations(names, tags, inner)
    tree = _assemble(parents, names, tags, lengths)
    if len(tree.edges) >= len(tree.names):
        tree.inheritance = completed_weights(tree.edges, [weights.get(v, math.nan) for v in range(1, len(parents))])
    return tree, end


def _refuse_other_notations(names: Sequence[str], tags: Sequence[str], inner: set[int]) -> None:
    """Raise an error at what looks like a hybrid but would not be read as one, and at tags that mark no hybrid."""
    marked = defaultdict[tuple[str, str], list[int]](list)
    for vertex, (name, tag) in enumerate(zip(names, tags)):
        before, mark, after = name.partition("#")
        if tag:
            marked["tag", tag].append(vertex)
        elif mark:  # as in H1#0.7, where the number is an inheritance weight, or in '#H1'
            marked[("weight", before) if re.fullmatch(r"0?\.\d+", after) else ("name", after)].append(vertex)
        elif _LIKE_A_HYBRID.fullmatch(name):
            marked["name", name].append(vertex)
    for (kind, key), vertices in marked.items():
        clades = len(inner.intersection(vertices))
        if kind != "tag":
            is_bare_tag = _LIKE_A_HYBRID.fullmatch(key) and any(names[v].startswith("#") for v in vertices)
            is_odd = len(vertices) > 1 and bool(kind == "weight" or (key and clades == 1) or is_bare_tag)
        elif len(vertices) == 1:
            is_odd = not key.isdecimal() and (clades > 0 or not names[vertices[0]])
        else:
            is_odd = clades > 1 or len({names[v] for v in vertices} - {""}) > 1
        if is_odd:
            label = names[vertices[0]] + f"#{key}" * (kind == "tag")
            raise InputError(
                f"{label[:40]!r} seems to mark a hybrid, but not as extended Newick does. Write the hybrid once as "
                "(…)#H1:length::weight, and as #H1:length::weight under each other parent, or else rename it."
            )


def completed_weights(edges: Sequence[tuple[int, int]], given: Sequence[float]) -> list[float]:
    """Return the weight γ of each edge. A weight that is left out is 1 less the others into the same vertex."""
    known, unknown = defaultdict[int, float](float), Counter[int]()
    for (_, child), weight in zip(edges, given):
        known[child] += 0 if math.isnan(weight) else weight
        unknown[child] += math.isnan(weight)
    return [1 - known[c] if math.isnan(weight) and unknown[c] == 1 else weight for (_, c), weight in zip(edges, given)]


def _assemble(parents: list[int], names: list[str], tags: list[str], lengths: list[float | None]) -> Parsed:
    """Merge the vertices that share a hybrid tag, and drop the edge above the root."""
    tree, number, tagged, counts = Parsed(), list[int](), dict[str, int](), Counter(tags)
    for name, tag in zip(names, tags):
        if tag and counts[tag] == 1:  # a lone # is part of a name
            name, tag = f"{name}#{tag}", ""
        vertex = tagged.setdefault(tag, len(tree.names)) if tag else len(tree.names)
        if vertex == len(tree.names):
            tree.names.append("")
        tree.names[vertex] = name or tree.names[vertex]
        number.append(vertex)
    tree.edges, tree.lengths = [(number[p], number[c]) for c, p in enumerate(parents) if p >= 0], lengths[1:]
    inner = {parent for parent, _ in tree.edges}
    twice = [
        name
        for name, count in Counter(n for v, n in enumerate(tree.names) if n and v not in inner).items()
        if count > 1
    ]
    if twice:
        raise InputError(f"more than one tip is called {listing(twice)}. Give each tip its own name.")
    return tree


def quote(name: str) -> str:
    return name if not name or _BARE.fullmatch(name) else "'" + name.replace("'", "''") + "'"


def _in_a_comment(value: Any) -> str:
    """A number, a word or a list of those, as BEAST writes it in a comment."""
    if isinstance(value, list | tuple):
        return "{" + ",".join(map(_in_a_comment, value)) + "}"
    if isinstance(value, int | float):
        return f"{value:.8g}"
    return "".join(c if c.isalnum() or c in "._-" else "_" for c in str(value))


def _comments(annotations: Mapping[str, Any], vertices: int) -> list[str]:
    columns = [
        [f"{_in_a_comment(name)}={_in_a_comment(x)}" for x in (own.tolist() if hasattr(own, "tolist") else own)]
        for name, own in annotations.items()
    ]
    if any(len(column) != vertices for column in columns):
        raise InputError(f"An annotation needs one value for each of the {vertices} vertices.")
    return [f"[&{','.join(entries)}]" for entries in zip(*columns)]


def write(tree: Parsed, annotations: Mapping[str, Any] | None = None) -> str:
    """Write Newick, with one line for each root. A vertex with several parents is written in extended Newick."""
    comments = _comments(annotations or {}, len(tree.names))
    below: list[list[int]] = [[] for _ in tree.names]
    for edge, (parent, _) in enumerate(tree.edges):
        below[parent].append(edge)
    arrivals = Counter(child for _, child in tree.edges)

    def fields_of(edge: int) -> str:
        length = "" if tree.lengths[edge] is None else repr(tree.lengths[edge])
        weight = tree.inheritance[edge] if tree.inheritance and arrivals[tree.edges[edge][1]] > 1 else math.nan
        return f":{length}" * bool(length) if math.isnan(weight) else f":{length}::{weight!r}"

    out, written = [], set()
    stack: list[str | tuple[int, str]] = []
    for root in reversed([v for v in range(len(tree.names)) if v not in arrivals]):
        stack += [";\n", (root, "")]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            out.append(item)
            continue
        vertex, fields = item
        label = quote(tree.names[vertex]) + (f"#H{vertex}" if arrivals[vertex] > 1 else "")
        stack.append(label + (comments[vertex] if comments else "") + fields)
        if below[vertex] and vertex not in written:
            written.add(vertex)
            out.append("(")
            for i, edge in enumerate(reversed(below[vertex])):
                stack += ["," if i else ")", (tree.edges[edge][1], fields_of(edge))]
    return "".join(out)
