import pytest
import torch

# The tests are small, so more threads would only compete with parallel test workers.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed_torch():
    torch.manual_seed(0)
