"""Split a NEXUS file into its commands, and read its matrix of nucleotides."""

import re
from collections.abc import Iterator

from torchbffg.errors import InputError, listing
from torchbffg.formats import newick

WORD = re.compile(r"""'(?:[^']|'')*+'|"[^"\n]*+"|[\[\];=,]|[^\s\[\];=,]++""")
_CELL = re.compile(r"[{(]([^{}()]*)[})]|(.)")


def unquoted(word: str) -> str:
    return word[1:-1].replace("''", "'") if word[0] in "'\"" and len(word) > 1 else word


def _commands(text: str) -> Iterator[list[list[str]]]:
    """Split the text into commands, each as its lines of words. Comments are dropped."""
    position = text.index("#") + len("#NEXUS")
    lines: list[list[str]] = [[]]
    while match := WORD.search(text, position):
        if "\n" in text[position : match.start()] and lines[-1]:
            lines.append([])
        word, position = match.group(), match.end()
        if word == "[":
            position = newick.comment_end(text, match.start())
        elif word != ";":
            lines[-1].append(word)
        elif lines[0]:
            yield [line for line in lines if line]
            lines = [[]]


def _settings(words: list[str]) -> dict[str, str]:
    """Read the `key=value` pairs of a command. A key that stands alone gets the value "yes"."""
    words, padded = [unquoted(word).lower() for word in words], ["", *words, ""]
    return {
        word: words[i + 2] if padded[i + 2] == "=" and i + 2 < len(words) else "yes"
        for i, word in enumerate(words)
        if "=" not in (word, padded[i])
    }


def matrix(text: str) -> dict[str, list[str]]:
    """Read each sequence's cells. A set has several letters, a gap or a missing cell is ?, and a match is a dot."""
    settings: dict[str, str] = {}
    found = []
    for (head, *first), *rest in _commands(text):
        if head.lower() in ("dimensions", "format"):
            settings |= _settings([word for line in (first, *rest) for word in line])
        elif head.lower() == "matrix":
            found.append(_rows([line for line in (first, *rest) if line], settings))
    if len(found) != 1:
        raise InputError(f"there are {len(found)} MATRIX commands that end in a semicolon, and one is needed.")
    return found[0]


def _rows(lines: list[list[str]], settings: dict[str, str]) -> dict[str, list[str]]:
    if settings.get("datatype", "standard") not in ("dna", "rna", "nucleotide"):
        raise InputError("the matrix is not of datatype DNA or RNA. Give other characters as a table.")
    unread = [key for key in ("transpose", "nolabels", "equate", "tokens") if settings.get(key, "no") != "no"]
    if unread or not re.fullmatch(r"[0-9]{1,9}", settings.get("nchar", "")):
        problem = f"FORMAT {listing(unread)} is not read" if unread else "DIMENSIONS must give nchar"
        raise InputError(f"{problem}. Export the alignment as FASTA.")
    sites, interleaved = int(settings["nchar"]), settings.get("interleave", "no") != "no"
    meaning = {settings.get("gap"): "?", settings.get("missing"): "?", settings.get("matchchar"): "."}
    rows: dict[str, list[str]] = {}
    cells = None
    for line in lines:
        while line:
            if interleaved or cells is None or len(cells) >= sites:
                name, line = unquoted(line[0]), line[1:]
                if name in rows and not interleaved:
                    raise InputError(f"more than one sequence is called {name!r}, or FORMAT lacks interleave.")
                cells = rows.setdefault(name, [])
            letters = ""
            for used, word in enumerate(line, 1):  # noqa: B007
                letters += word.lower().replace(",", "")
                if letters.count("{") + letters.count("(") <= letters.count("}") + letters.count(")"):
                    cells += [several or meaning.get(one, one) for several, one in _CELL.findall(letters)]
                    letters = ""
                    if len(cells) >= sites and not interleaved:
                        break
            line = line[used:] if line else []
    if settings.get("ntax", str(len(rows))) != str(len(rows)) or any(len(own) != sites for own in rows.values()):
        odd = [name for name, own in rows.items() if len(own) != sites]
        raise InputError(
            f"DIMENSIONS promises {settings.get('ntax', len(rows))} sequences of {sites} sites, but there are "
            f"{len(rows)}" + (f", and {listing(odd)} has another length." if odd else ".")
        )
    return rows
