import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Reads the peak memory from /proc.")
def test_resident_memory_is_that_of_a_tile(pytestconfig):
    # Without tiles, each kernel array of these 150,000 cells would take 240 MB.
    cases = ["rbf", "matern52", "generic", "matern52+gradient", "generic+gradient"]
    command = [sys.executable, "-m", "tests.posterior.peak_memory", "150", *cases]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True)
    peaks = {case: int(peak) for case, peak in map(str.split, output.splitlines())}
    assert list(peaks) == cases
    assert max(peaks.values()) < 220, peaks
