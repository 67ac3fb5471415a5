import subprocess
import sys

import pytest

import botorch_ptr


def test_importing_loads_no_heavy_library():
    heavy = ["torch", "botorch", "scipy", "pandas", "matplotlib", "ax"]
    code = f"import sys, botorch_ptr; print([name for name in {heavy} if name in sys.modules])"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "[]"


@pytest.mark.parametrize("name", botorch_ptr.__all__)
def test_every_export_loads_and_is_documented(name):
    assert getattr(botorch_ptr, name).__doc__


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="PTRMeasures"):
        botorch_ptr.PTRMeasures  # noqa: B018
