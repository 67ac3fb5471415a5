import pytest

from botorch_ptr.posterior.fused.calls import SWITCH


@pytest.fixture(params=["fused", "torch"])
def either_back_end(request, monkeypatch):
    monkeypatch.setenv(SWITCH, str(int(request.param == "fused")))


@pytest.fixture
def plain_torch(monkeypatch):
    monkeypatch.setenv(SWITCH, "0")
