"""Read and write trees in Newick and NEXUS, and read them from tables of edges."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchbffg.errors import InputError, listing
from torchbffg.formats import newick, nexus
from torchbffg.formats.delimited import parse_table
from torchbffg.formats.names import plain
from torchbffg.formats.text import Source, naming, read_text
from torchbffg.graph.graph import Graph

_EDGE_NAMES = (
    ("parent", "from", "source"),
    ("child", "to", "target"),
    ("length", "branch length", "edge length", "weight"),
)
_EDGE_COLUMNS = {name for names in _EDGE_NAMES for name in names}


def read_tree(
    path: Source,
    *,
    index: int | None = None,
    default_length: float | None = None,
    clip_lengths: bool = False,
    encoding: str | None = None,
) -> Graph:
    """Read a tree or a network from a file.

    The file may be in Newick, extended Newick or NEXUS, or be a table with the columns parent, child and length.

    Args:
        path: the file.
        index: which tree to take if the file has several, counted from 0.
        default_length: the length of any edge that has none.
        clip_lengths: whether to set negative lengths to zero. Neighbour joining can give such lengths.
        encoding: the file's encoding, if it cannot be found from the file.

    Example:
        >>> tree = read_tree("configs/mammals.nwk")
    """
    with naming(path):
        trees = _parsed(read_text(path, encoding), path)
        count = 0
        for count, tree in enumerate(trees, 1):
            if index is None and next(trees, None):
                raise InputError(
                    "the file holds several trees. Choose one with index (--tree-index, from 0), or take them all with "
                    "read_trees (--tree-index all)."
                )
            if index in (None, count - 1):
                return Graph._from_parsed(tree, default_length, clip_lengths)
        raise InputError(
            f"there is no tree {index}: the file holds {count}, numbered from 0."
            if count
            else "the file holds no tree."
        )


def read_trees(
    path: Source, *, default_length: float | None = None, clip_lengths: bool = False, encoding: str | None = None
) -> list[Graph]:
    """Read every tree of a file. The arguments are those of `read_tree`.

    Example:
        >>> trees = read_trees("configs/mammals.nwk")
    """
    with naming(path):
        return [
            Graph._from_parsed(tree, default_length, clip_lengths) for tree in _parsed(read_text(path, encoding), path)
        ]


def write_tree(path: Source, graph: Graph, annotations: dict[str, Any] | None = None) -> None:
    """Write a graph to a file in Newick.

    Args:
        path: the file.
        graph: the tree or network.
        annotations: for each name, one value for each vertex, such as its inferred state. They are written as
            [&name=value] comments, which FigTree reads.

    Example:
        >>> write_tree("tree.nwk", graph, {"mean": model(graph).marginals().mean[:, 0]})
    """
    Path(path).write_text(graph.to_newick(annotations), encoding="utf-8")


def _parsed(text: str, path: Source) -> Iterator[newick.Parsed]:
    if text.lstrip()[:6].upper() == "#NEXUS":
        yield from _nexus(text)
    elif re.search(
        r"(?im)^[^(\n]*\b(parent|from|source)\b[^(\n]*\b(child|to|target)\b|^[^(\n]*\bchild\b[^(\n]*\bparent\b",
        text[:500],
    ):
        yield _edge_list(text, path)
    elif "(" not in text:
        raise InputError(
            "this is not a tree. Expected Newick, NEXUS, or a table with the columns parent, child and length."
        )
    else:
        position = 0
        while token := next(newick.tokens(text, position), None):
            if token[0] == ";":
                position = token[2] + 1
                continue
            tree, position = newick.parse(text, position)
            yield tree


def _edge_list(text: str, path: Source) -> newick.Parsed:
    table = parse_table(text, path).fitting(lambda reading: len(set(map(plain, reading.columns)) & _EDGE_COLUMNS))
    header = [plain(name) for name in table.columns]
    parent, child, length = (
        next((header.index(name) for name in options if name in header), None) for options in _EDGE_NAMES
    )
    if parent is None or child is None:
        raise InputError("an edge list needs the columns parent and child, and may have length.")
    for column in (parent, child):
        if "" in table.cells(column):
            table.fail(table.cells(column).index(""), column, "names no vertex. A root needs no row of its own.")
    pairs = list(zip(table.cells(parent), table.cells(child)))
    if len(set(pairs)) < len(pairs):
        raise InputError("an edge is listed twice.")
    number = {name: i for i, name in enumerate(dict.fromkeys(name for pair in pairs for name in pair))}
    _refuse_misspelt_roots(pairs)
    lengths = [None] * len(pairs) if length is None else [None if x != x else x for x in table.numbers(length)]
    tree = newick.Parsed(list(number), [(number[p], number[c]) for p, c in pairs], lengths)  # type: ignore[arg-type]  # no gaps
    if weights := [header.index(name) for name in ("gamma", "γ", "inheritance") if name in header]:
        tree.inheritance = newick.completed_weights(tree.edges, table.numbers(weights[0]))
    return tree


def _refuse_misspelt_roots(pairs: list[tuple[str, str]]) -> None:
    """A parent that is spelt otherwise than elsewhere is no one's child, and would become another root."""
    alike = defaultdict[str, set[str]](set)
    for name in {name for pair in pairs for name in pair}:
        alike[re.sub(r"[\s.-]+", "", plain(name))].add(name)
    roots = {parent for parent, _ in pairs} - {child for _, child in pairs}
    for names in (sorted(names) for names in alike.values() if len(roots) > 1 and len(names) > 1 and names & roots):
        raise InputError(
            f"{listing(names)} differ only in letter case, spacing or punctuation, which gives the tree another root. "
            "Spell them alike, or rename one."
        )


def _nexus(text: str) -> Iterator[newick.Parsed]:
    """Read the trees of every TREES block. A tip may be a key of TRANSLATE, or the number of a taxon in TAXLABELS."""
    position = text.index("#") + len("#NEXUS")
    command: list[str] = []
    taxa: dict[str, str] = {}
    translate: dict[str, str] = {}
    while match := nexus.WORD.search(text, position):
        word, position = match.group(), match.end()
        if word == "[":
            position = newick.comment_end(text, match.start())
            continue
        head = command[0].lower() if command else ""
        if word == "=" and head in ("tree", "utree"):
            tree, position = newick.parse(text, position, translate or taxa)
            command = []
            yield tree
        elif word != ";":
            command.append(word)
        else:
            names = [nexus.unquoted(w) for w in command[1:] if w != ","]
            if head == "taxlabels":
                taxa = {str(i): name for i, name in enumerate(names, 1)} | {name: name for name in names}
            elif head == "translate":
                if len(names) != 2 * (command.count(",") + (command[-1] != ",")):
                    raise InputError(
                        f"{newick.place(text, position)}: each entry of TRANSLATE needs one key and one name. "
                        "Quote names with blanks."
                    )
                translate = dict(zip(names[::2], names[1::2]))
            elif head == "begin":
                translate = {}
            command = []
