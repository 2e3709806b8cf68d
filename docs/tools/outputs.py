"""Run the pages that show their outputs, and write those outputs and pictures into them.

    python docs/tools/outputs.py [PAGE...]

A page runs in an empty folder that has the repository's `configs`. What a `python` or `sh` block prints, warnings
included, replaces the `text` block that directly follows it. A picture that the page shows as `figures/PAGE/NAME` is
copied from the file `NAME` that its code wrote.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import time
import warnings
from pathlib import Path

import torch

from torchbffg.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]
_BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```\n(\n```text\n.*?^```\n)?")
_SET_UP = ("make", "source", "pip")  # commands that install the project, which is already done here


def run_block(language, code, names):
    """Run Python or `torchbffg` commands. A block whose first line names a file is saved as that file instead."""
    if file := re.match(r"# (\w+\.(toml|py))\n", code):
        Path(file[1]).write_text(code)
    elif language == "python":
        exec(compile(code, "manual", "exec"), names)
    elif language == "sh":
        for line in code.replace("\\\n", "").splitlines():
            words = shlex.split(line, comments=True)
            if words[0] not in _SET_UP and (words[0] != "torchbffg" or main(words[1:]) != 0):
                raise RuntimeError(f"This command failed: {line}")
    elif language != "text":
        raise ValueError(f"A block must be marked python, sh or text, not {language!r}.")


def with_outputs(text):
    """Run the blocks of a page in the current folder, and return the page with their outputs."""
    names = {"__name__": "__main__"}

    def replace(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
            run_block(block[1], block[2], names)
        ours = [own for own in caught if own.category.__module__.startswith("torchbffg")]
        lines = [f"{own.category.__name__}: {own.message}" for own in ours] + printed.getvalue().splitlines()
        output = "\n".join(textwrap.fill(line, 110) if len(line) > 120 else line for line in lines)
        return f"```{block[1]}\n{block[2]}```\n" + (f"\n```text\n{output}\n```\n" if block[3] else "")

    return _BLOCK.sub(replace, text)


def refresh(page):
    torch.set_default_dtype(torch.float32)  # as in a new interpreter, whatever the last page has set
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "configs", "configs")
        page.write_text(text := with_outputs(page.read_text()))
        for link, name in re.findall(rf"\]\(([./\w]*figures/{page.stem.lower()}/(.+?))\)", text):
            (page.parent / link).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(name, page.parent / link)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if '"CASES"' in page.read_text() and "CASES" not in os.environ:
            print(f"{page.name}: skipped, as CASES names no folder with its data")
            continue
        start = time.perf_counter()
        refresh(page)
        print(f"{page.name}: {time.perf_counter() - start:.0f} s")
