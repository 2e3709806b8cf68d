"""Match the names in a table to those in a tree."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from torchbffg.errors import InputError, listing


def plain(name: str) -> str:
    """Normalise a name: drop its letter case, stray blanks and quotes, and turn its underscores into spaces."""
    name = (
        name
        if name.isascii()
        else re.sub("[\u200b-\u200d\ufeff]", "", unicodedata.normalize("NFKC", name)).replace("’", "'")
    )
    return " ".join(name.replace("_", " ").split()).strip("'\"").casefold()


class Matcher:
    """Finds a name in a list. An exact match wins. Otherwise a match after normalising counts, if there is only one."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact: dict[str, list[int]] = {}
        self._plain: dict[str, list[int]] = {}
        for number, name in enumerate(names):
            if name:
                self._exact.setdefault(name, []).append(number)
                self._plain.setdefault(plain(name), []).append(number)

    def candidates(self, name: str) -> list[int]:
        return self._exact.get(name) or self._plain.get(plain(name), [])

    def find(self, name: str) -> int | None:
        found = self.candidates(name)
        if len(found) > 1:
            raise InputError(
                f"{name!r} could be any of {listing(self.names[i] for i in found)}. "
                "Spell it exactly, and name each vertex once."
            )
        return found[0] if found else None

    def hint(self, name: str) -> str:
        key = plain(name)[:200]
        pool = (
            list(self._plain)
            if len(self._plain) < 5000
            else [other for other in self._plain if other[:3] == key[:3]][:5000]
        )
        near = difflib.get_close_matches(key, pool, n=2, cutoff=0.5)
        return f" (nearest: {listing(self.names[self._plain[other][0]] for other in near)})" if near else ""
