"""Show progress only once a loop has turned out to be slow."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_PATIENCE = 3.0  # seconds


def slow_steps(items: Iterable[Item], description: str) -> Iterator[Item]:
    """Yield the items. After a few seconds, count them on a line of the terminal, which is cleared at the end."""
    began, rest = time.monotonic(), iter(items)
    for done, item in enumerate(rest, 1):
        yield item
        if time.monotonic() - began > _PATIENCE:
            yield from tqdm(rest, description, initial=done, leave=False, disable=None)
