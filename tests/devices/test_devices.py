import json
import subprocess
import sys

import pytest
import torch

from tests.devices.checks import CHECKS
from tests.devices.rigs import CudaRig


@pytest.fixture(scope="module")
def simulated_failures(pytestconfig, tmp_path_factory):
    report = tmp_path_factory.mktemp("simulated") / "failures.json"
    command = [sys.executable, "-m", "tests.devices.checks", report]
    subprocess.run(command, cwd=pytestconfig.rootpath, check=True)
    return json.loads(report.read_text())


# The mark keeps these on one worker under `--dist loadgroup`, so that they share the subprocess.
@pytest.mark.xdist_group("simulated_device")
@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS)
def test_on_the_simulated_device(name, simulated_failures):
    if simulated_failures[name] is not None:
        pytest.fail(simulated_failures[name], pytrace=False)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")
@pytest.mark.parametrize("name", CHECKS)
def test_on_cuda(name):
    CHECKS[name](CudaRig())
