import pandas as pd
import pytest

from benchmarks.ablations import __main__ as ablations
from benchmarks.ablations.switches import SWITCHES
from benchmarks.runner import Job, Options
from botorch_ptr import tuning

NAMES = "SUGGESTING", "EVOLUTION", "ANSWERING", "FITTING", "PRIORS", "INTEGRATION"


def constants():
    return {(name, k): v for name in NAMES for k, v in vars(getattr(tuning, name)).items()}


def test_each_constant_of_the_strategy_is_switched_off_and_restored():
    before, changed = constants(), set()
    for switch in SWITCHES.values():
        with switch.off():
            assert constants().keys() == before.keys()
            changed |= {key for key, value in constants().items() if value != before[key]}
    assert constants() == before
    left = {field for name, field in before.keys() - changed if name in NAMES[:2]}
    assert left == {"roomy_bytes", "breadth"}  # Only a device uses these.


@pytest.mark.parametrize(
    "problem, switch",
    [
        ("rare: RP35", "A wider start"),
        ("search: Rough 2+2", "Search: several parents"),
        ("model: Kinks 2+1", "Model: members"),
        ("sum: Plane 10", "Sum: points of a stage"),
    ],
)
def test_a_switch_alone_changes_the_error(problem, switch):
    first, without, again = (
        ablations.run(Job(problem, method, 0), Options(quick=True))["error"]
        for method in ("Default", switch, "Default")
    )
    assert first == again != without


@pytest.mark.slow
@pytest.mark.parametrize("goal", ablations.GOALS)
def test_each_goal_gives_an_error_for_each_check(goal):
    job = Job(f"{goal}: {ablations.GOALS[goal].problems[0]}", "Default", 0)
    curves = pd.DataFrame(ablations.run(job, Options(quick=True)))
    assert len(curves) and curves["error"].between(-1, 1e3).all()


def test_the_table_gives_the_ratio_of_errors_and_counts_gross_ones(tmp_path, capsys):
    floor = ablations.GOALS["best"].floor
    rows = [
        ("best: Kinks 2+1", method, seed, 20, floor * (factor * (4 + seed) - 1))
        for method, factor in (("Default", 1), ("Rivals", 2))
        for seed in range(3)
    ]
    columns = ["problem", "method", "seed", "runs", "error"]
    ablations.show(pd.DataFrame(rows, columns=columns), tmp_path)
    twice = "2.00 (2.00 to 2.00)"
    assert f"| Rivals | best | {twice} | {twice} | 1 and 0 | 3 |" in capsys.readouterr().out
