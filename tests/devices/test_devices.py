import json
import subprocess
import sys

import pytest
import torch

import botorch_ptr as ptr
from tests.devices.checks import CHECKS, ONLY_SIMULATED
from tests.devices.rigs import CudaRig
from tests.support import beam


@pytest.fixture(scope="module")
def simulated_failures(pytestconfig, tmp_path_factory):
    report = tmp_path_factory.mktemp("simulated") / "failures.json"
    command = [sys.executable, "-m", "tests.devices.checks", report]
    subprocess.run(command, cwd=pytestconfig.rootpath, check=True)
    return json.loads(report.read_text())


# The mark keeps these on one worker under `--dist loadgroup`, so that they share the subprocess.
@pytest.mark.xdist_group("simulated_device")
@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKS | ONLY_SIMULATED)
def test_on_the_simulated_device(name, simulated_failures):
    if simulated_failures[name] is not None:
        pytest.fail(simulated_failures[name], pytrace=False)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")
@pytest.mark.parametrize("name", CHECKS)
def test_on_cuda(name):
    CHECKS[name](CudaRig())


def test_mps_is_refused_with_the_reason():
    with pytest.raises(ptr.InputError, match="no float64"):
        beam.study(device="mps")
