import re
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_demo_solves_both_tasks_outside_the_checkout(tmp_path):
    command = [sys.executable, "-m", "botorch_ptr", "demo"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    numbers = r"probability +(\S+), 95% interval (\S+) to (\S+) +true: (\S+), of at most (\S+)"
    reported, lower, upper, true, best = map(float, re.search(numbers, result.stdout).groups())
    assert true == best == 0.976 and lower <= true <= upper and abs(reported - true) < 0.01
    found, truth = re.findall(r"(?:set found|true set) +(.*)", result.stdout)
    assert found == truth and "40/40" in result.stderr
