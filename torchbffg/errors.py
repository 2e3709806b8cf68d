"""The errors and warnings that torchbffg raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, graph or model that cannot be used. The message names the cause and the cure."""


class NumericalError(InputError):
    """The model has no finite answer at these parameter values. Samplers reject such a proposal."""


class ReliabilityWarning(UserWarning):
    """A result was returned, but should not be trusted as it stands."""


class DataWarning(UserWarning):
    """Data were read under an assumption that the user should know of."""


def suggest(word: str, options: Iterable[str]) -> str:
    """A hint that names the option nearest to a misspelt word, or lists them all."""
    options = list(options)
    near = difflib.get_close_matches(word, options, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from {listing(options, 12)}."


def listing(names: Iterable[object], most: int = 6) -> str:
    """Format names for a message: quoted, with control characters escaped, and cut short if there are many."""
    names = list(names)
    shown = ", ".join(repr(str(name)[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def printable(text: str) -> str:
    """Write out the control characters of a text, so that printing it cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
