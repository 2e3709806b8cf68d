"""Whole commands, from start to exit: python benchmarks/start_up.py [FOLDER]

The folder holds `cav.csv`, the heart-transplant data of the R package msm (Sharples and others, 2003).
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import CONFIGS, seconds


def python(*words):
    subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)


with tempfile.TemporaryDirectory() as folder:
    fit = partial(python, "-m", "torchbffg", "fit", "--out", folder, "--overwrite")
    mammals = partial(fit, CONFIGS / "mammals.csv", "--tree", CONFIGS / "mammals.nwk", "--model", "brownian")
    imports = partial(python, "-c", "import torch, torch_geometric, pyro")
    times = seconds(imports, partial(mammals, "--no-pictures"), mammals, least=5)
    print("The imports take {:.1f} s, the mammals {:.1f} s, and with their pictures {:.1f} s.".format(*times))
    for cases in map(Path, sys.argv[1:]):
        columns = ("--time", "years", "--subject", "PTNUM", "--columns", "state")
        hearts = partial(fit, cases / "cav.csv", *columns, "--model", "mk-ard")
        exact = partial(hearts, "--transitions", "1>2,2>1,2>3,3>2,1>4,2>4,3>4", "--exact-entry", "4")
        times = seconds(exact, partial(exact, "--predictors", "sex"), hearts, least=1)
        print("Transplants take {:.0f} s, with a covariate {:.0f} s, and with every move {:.0f} s.".format(*times))
