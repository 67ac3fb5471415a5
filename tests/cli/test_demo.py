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
    found, undecided, truth = (
        members(line) for line in re.findall(r"\d+ of 50: (.*)", result.stdout)
    )
    assert found <= truth <= found | undecided and len(undecided) <= 1 and len(truth) == 19
    assert "40/40" in result.stderr and "Warning" not in result.stderr


def members(spans):
    """The positions on the grid of 50 that a line such as "x from 0 to 0.5, x = 1" names."""
    ends = ([float(x) for x in re.findall(r"-?[\d.]+", span)] for span in spans.split(","))
    places = ([round((x + 1) * 24.5) for x in pair] for pair in ends if pair)
    return {i for pair in places for i in range(pair[0], pair[-1] + 1)}
