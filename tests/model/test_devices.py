"""Every kernel, ready-made model and sampler on a stand-in for a GPU, which needs a process of its own."""

import subprocess
import sys
from pathlib import Path


def test_on_a_stand_in_device():
    command = [sys.executable, "-m", "pytest", "--quiet", "--tb=short", Path(__file__).parent.parent / "on_device.py"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout[-6000:]
