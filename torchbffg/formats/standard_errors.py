"""Find the columns of a table that hold the standard errors of others, by their names."""

import re
import shlex
from collections.abc import Mapping, Sequence

from torchbffg.errors import InputError, listing
from torchbffg.formats.table import Table

_ERROR = re.compile(r"\b(s ?e( ?m)?|s(tan)?d?(ard)? ?err(or)?s?|std? ?err(or)?s?)\b( of( the)?)?")
# These may be standard errors, or may be spreads of another kind that must first be converted.
_PERHAPS = re.compile(r"\b(err(or)?s?|uncertainty|unc|sigma|stdev|std ?dev(iation)?|standard deviation|s ?d|std)\b")
_SPREAD = re.compile(r"\b(stdev|std ?dev(iation)?|standard deviation|s ?d|std)\b")
_MEAN = re.compile(r"\b(mean|avg|average|est|estimate|value)\b")


def _words(name: str) -> str:
    """Split a name into lower-case words, at punctuation and at changes of case. Units in brackets are dropped."""
    name = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    name = re.sub(r"[(\[]([^)\]]*)[)\]]", lambda inner: f" {inner[1]} " * _names_a_spread(_words(inner[1])), name)
    return " ".join(re.sub(r"[\W_]+", " ", name).casefold().split())


def _names_a_spread(words: str) -> bool:
    return bool(_ERROR.search(words) or _PERHAPS.search(words))


def _subject(words: str) -> str:
    """What a column is about, without the words that say which figure of it the column holds."""
    return _MEAN.sub("", _PERHAPS.sub("", _ERROR.sub("", words))).replace(" ", "")


def error_columns(
    table: Table, free: Sequence[int], chosen: Sequence[int] | None, given: Mapping[str, str] | None
) -> dict[int, int]:
    """Find the column of standard errors of each column of data, or raise an error where that cannot be told.

    Args:
        table: the table.
        free: the columns that hold data, and not names, times or covariates.
        chosen: the traits, if the user named them. A column that is named so is never taken for errors.
        given: the pairs that the user named. An empty mapping means that there are none.
    """
    pairs = {table.find(trait): table.find(errors) for trait, errors in (given or {}).items()}
    if given is not None and not given:
        return pairs
    words = {i: _words(table.columns[i]) for i in {*free, *(chosen or ())} - {*pairs.values()} if table.has_numbers(i)}
    subjects = {i: _subject(own) for i, own in words.items()}
    for i, own in words.items():  # a name such as massse, which has nothing between its words
        if (match := re.fullmatch(r"(.+)sem?|sem?(.{3,})", own)) and (
            rest := match[1] or match[2]
        ) in subjects.values():
            words[i], subjects[i] = f"{rest} se", rest
    spreads = [i for i, own in words.items() if _names_a_spread(own) and i not in (*(chosen or ()), *pairs)]
    others = [i for i in words if i not in spreads]
    traits = [i for i in others if chosen is None or i in chosen]
    for errors in sorted(spreads, key=lambda i: not _ERROR.search(words[i])) if others else ():
        owners = [i for i in others if subjects[i] == subjects[errors]]
        owners = owners or (others if not subjects[errors] else [])
        lacking = [i for i in owners or others if i in traits and i not in pairs]
        if _ERROR.search(words[errors]) and len(owners) == 1 and owners[0] not in pairs:
            pairs[owners[0]] = errors
        elif (chosen is None or lacking and not _SPREAD.search(words[errors])) and (
            owners or _ERROR.search(words[errors])
        ):
            trait, name = table.columns[(lacking or traits or others)[0]], table.columns[errors]
            raise InputError(
                f"{table.source}: the column {name!r} may hold the standard errors of "
                f"{listing(table.columns[i] for i in owners or others)}. If so, give se={{{trait!r}: {name!r}}} "
                f"(--se {shlex.quote(f'{trait}={name}')}). "
                "If not, name the traits in columns (--columns), and give se={} (--se none)."
            )
    return pairs
