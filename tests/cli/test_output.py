"""Finding a simulator's result in its output."""

import json
import tempfile
import tracemalloc

import pytest

from botorch_ptr.execution.output import OutputError, read_result

NESTED = {"y": 1.5, "meshes": [{"y": 99}]}
LOG = "step 1 [ok] residual {0.5}\n" * 60_000


def result_of(text, outcomes=("y",)):
    with tempfile.TemporaryFile() as file:
        file.write(text.encode())
        return read_result(file, outcomes)


@pytest.mark.parametrize("indent", [None, 0, 2, "\t"])
@pytest.mark.parametrize(
    "around",
    [
        "%s",
        "50 done\r%s\n",
        "\r50 done\r100 done %s\n",
        "\ufeff%s\r\n",
        "\x1b[2K\x1b[0m%s\x1b[0m\n",
        "Result: %s\n",
        '{"y": 7}\n%s\n{"level": "info"}\nbest so far {"y": 8}\n',
        "{ not json\n[\n{'y': 3}\n%s Done.\n",
        "{'mesh': 3} loaded\n  %s\n",
        "Reading block {\n  %s\n",
        "\r50 done\r100 done %s\nBye.\n",
        '{"y": nan}\n%s\n',
        "%s\n" + LOG,
        LOG + "%s",
    ],
    ids=lambda text: repr(text[:20]),
)
def test_the_result_is_found_among_logs(around, indent):
    assert result_of(around % json.dumps(NESTED, indent=indent)) == NESTED


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(NESTED, indent=2)[:-2],
        json.dumps(NESTED, indent=2).replace("1.5", "1,5"),
        '{\n  // run\n  "steps": [\n    {"y": 1}\n  ],\n  "y": 5\n}',
        json.dumps([{"y": 1}, {"y": 2}], indent=2),
    ],
)
def test_a_part_of_something_else_is_never_the_result(text):
    assert result_of(text) is None


def test_two_possible_results_after_other_text_are_refused():
    with pytest.raises(OutputError, match="line of its own"):
        result_of('step 1: {"y": 1}\nstep 2: {"y": 2}\n')


@pytest.mark.parametrize(
    "text", ['Initial guess: {"y": 0}\nIt diverged.\n', '{"y": 0}\n 50%\r100%|###| {"y": 5}\n']
)
def test_a_first_guess_is_not_the_result(text):
    with pytest.raises(OutputError, match="line of its own"):
        result_of(text)


@pytest.mark.parametrize("last", ['{"y": nan}', '{\n  "y": nan\n}'])
def test_an_earlier_result_does_not_stand_in_for_a_malformed_one(last):
    with pytest.raises(OutputError, match="not JSON"):
        result_of('{"y": 1}\n' + last)


def test_outcomes_on_an_earlier_line_are_kept_too():
    assert result_of('{"y": 1}\n{"z": 2}', ["y", "z"])["printed earlier"]["y"] == 1


def test_a_result_of_megabytes_is_whole_and_a_larger_one_is_refused(monkeypatch):
    large = {"y": 1, "trace": [i / 7 for i in range(100_000)]}
    for indent in (None, 1):
        assert result_of(json.dumps(large, indent=indent)) == large
    monkeypatch.setattr("botorch_ptr.execution.output.MAX_CHARACTERS", 10**5)
    for indent in (None, 1):
        with pytest.raises(OutputError, match="over the limit"):
            result_of(json.dumps(large, indent=indent))


def test_memory_does_not_grow_with_the_log():
    with tempfile.TemporaryFile() as file:
        file.write(b'{"y": 1}\n' + (b'{"log": "%s"}\n' % (b"x" * 5000)) * 6000)
        tracemalloc.start()
        result, peak = read_result(file, ["y"]), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert result == {"y": 1} and peak < 10**6
