"""Finding the table among titles, units, comments, notes and summary rows."""

import io
import math
import os
import re
import threading

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_ptr as ptr
from botorch_ptr.sheets.formulas import is_idle
from botorch_ptr.sheets.workbook import Workbook
from tests.support.sheets import PROBLEM, open_runs, read_conditions, rows_of

TWO = [(1, 9, 2), (3, 12, 7)]
PLAIN, NUMBERED = "x,w,y\n1,9,2\n3,12,7\n", "run,x,w,y\n1,1,9,2\n2,3,12,7\n"
NAMED = "case,x,w,y\nlow,1,9,2\nhigh,3,12,7\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


@pytest.mark.parametrize(
    "text, rows, notice",
    [
        (NUMBERED + "Mean,2,10.5,4.5\n", TWO, "row 4 (a summary)"),
        (NAMED + "Grand total:,4,21,9\nStd. dev.,1.41,2.12,3.54\nMax,3,12,7\n", TWO, "rows 4 to 6"),
        (NUMBERED + "\nYhteensä,4,21,9\n", TWO, "row 5 (a summary)"),
        (PLAIN + "Average,99,1\n", TWO, "row 4 (a summary)"),
        ("x,w,y,note\n1,9,2,\n3,12,7,\n,,4.5,Mean\n", TWO, "row 4 (a summary)"),
        ("x,w,y\nmm,1/s,%\n1,9,2\n3,12,7\n", TWO, "row 2 (units"),
        ("n,x,w,y\nkind,number,number,number\n0,1,9,2\n1,3,12,7\n", TWO, "row 2 (units"),
        (
            "x,w,y\n1,9,2\n# rig 2, from here, on, 4\n#5,5,5\n3,12,7\n",
            TWO,
            "rows 3 to 4 (a comment)",
        ),
        ("x,w,y\nDay 1\n1,9,2\nDay 2\n3,12,7\n", TWO, "row 4 (a note)"),
        (PLAIN + "\nw: wind (0 = calm, 9 = gale)\nHeight:,10\n", TWO, "rows 5 to 6 (a note)"),
        ("0,0,0.5\n" + PLAIN, TWO, "row 1 (numbers above"),
        ("%id  x     w   y\n1    1.0   9   2\n2    3\t12   7e0\n", TWO, ""),
        ("Runs of x and w for y\n# x (mm) w y\n1 9 2\n 3 12 7\n", TWO, ""),
        ("run no  x  w  y\nthe first  1  9  2\nthe last   3  12  7\n", TWO, ""),
        ("x w y\n1 9 2\n3 12\n", [(1, 9, 2), (3, 12)], ""),
        (PLAIN + "5,5,PENDING\n6,6,tbd\n", [*TWO, (5, 5), (6, 6)], ""),
        ("x,w,y (std),y\n1,9,0.1,2\n3,12,0.1,7\n", TWO, ""),
        ("x,w,y [mm],y (SD)\n1,9,2,0.1\n3,12,7,0.1\n", TWO, ""),
        ('note,x,w,y\n"a, b\nc",1,9,2\n,3,12,7\n', TWO, ""),
        ("Run no  x  w  y\n1  1  9  2\n2  3  12  7\n", TWO, ""),
        ("id  x   w   y\n1   1   9   2\n2   3   12\n", [(1, 9, 2), (3, 12)], ""),
        ("% y,x,w,y (g)\n50,1,9,2\n60,3,12,7\n", TWO, ""),
        ("x (±0.1 mm),w,y (Ci),% y\n1,9,2,50\n3,12,7,60\n", TWO, ""),
        (NAMED + "Average of 2 samples,2,10.5,4.5\nSEM,1,1.5,2.5\n", TWO, "rows 4 to 5 (a summ"),
        (NAMED + "Gesamtmittel,2,10.5,4.5\n", TWO, "row 4 (a summary)"),
        (NAMED + "Min,1,9,2\nMax,3,12,7\n", TWO, "rows 4 to 5 (a summary)"),
        (NAMED + "new,8,8,8\nMean,2,10.5,4.5\n", [*TWO, (8, 8, 8)], "row 5 (a summary)"),
        (PLAIN + "x,thickness\nw,load\n", TWO, "rows 4 to 5 (a note)"),
        ("n,case,x,w,y\n1,a,1,9,2\n2,b,3,12,7\n3,SD,1.41,2.12,3.54\n", TWO, "row 4 (a summary)"),
        # These only look like comments and summaries.
        (NAMED + "SE,1,1.5,2.5\n", [*TWO, (1, 1.5, 2.5)], ""),
        ("x,w,y,by\n1,9,2,A\n3,12,7,B\n3,12,7,Max\n", [*TWO, TWO[1]], ""),
        (NAMED + "Media 3,2,10,5\n", [*TWO, (2, 10, 5)], ""),
        ("run,x,w,y\n#1,1,9,2\n#2,3,12,7\n", TWO, ""),
        (NAMED + "max,5,20,1\n", [*TWO, (5, 20, 1)], ""),
        (NAMED + "mean,2,10.5,3\n", [*TWO, (2, 10.5, 3)], "'mean' does not fit"),
        (NUMBERED + "repeat,1,9,3\n", [*TWO, (1, 9, 3)], ""),
        ("x,w,y,note\n1,9,2,average\n3,12,7,total\n", TWO, ""),
        ("n,x,w,y,status\n1,1,9,2,\n2,3,12,7,\nTotal,4,21,9,done\n", [*TWO, (4, 21, 9)], ""),
    ],
)
def test_the_runs_are_found_and_can_be_added_to(path, text, rows, notice):
    path.write_text(text, "utf-8")
    storage, said = open_runs(path)
    assert rows_of(storage) == rows and notice in said and bool(said) == bool(notice)
    storage.record([new := ptr.Trial(len(rows), {"x": 7.5, "w": 8}, runner="L1-r1")])
    assert rows_of(open_runs(path)[0]) == [*rows, (7.5, 8)]
    storage.record([ptr.Trial(new.id, new.parameters, "completed", {"y": 1.0, "log": "a b"})])
    assert rows_of(open_runs(path)[0]) == [*rows, (7.5, 8, 1)]


@pytest.mark.parametrize(
    "text, message",
    [
        ('x,w,y,note\n1,9,2,a\n2,9,3,"\n3,9,4,ok\n4,9,5,"\n', r'row 3: a quote \("\)'),
        ('who,x,w,y\nA,1,9,2\n",2,9,3\n",3,9,4\n', r'row 3: a quote \("\)'),
        (NUMBERED + "Mean,5,5,5\n", "row 4, column 1.*data, or a summary"),
        (NAMED + "Total,40,210,90\n", "row 4, column 1.*data, or a summary"),
        (NUMBERED + "#3,5,5,5\n", "row 4, column 1.*data, or a comment"),
        (PLAIN + "2,2,2\n6,23,11\n", "row 5, column 1.*data, or a total"),
        (PLAIN + "w,x,y\n5,6,7\n", "row 4: the header stands again"),
        (PLAIN + "\na,b,c\n5,6,7\n", "row 5, column 'x'"),
        ("x,w,y\n1 mm,9 N,2 mm\n", "row 2, column 'x'"),
        (PLAIN + "max,9,2\n", "row 4, column 'x'"),
        (PLAIN + "5,5,failed\n", "row 4, column 'y'.*broken.*crashed"),
        (PLAIN + "2,9,3,\n", "row 4.*decimal comma"),
        ("x,w,y (std)\n1,9,0.1\n", "no column 'y'"),
        ("id x w y z\n1 1 9 2 5\n2 3 7 5\n", "row 3.*which is empty"),
        ("Run no x w y\n1 1 9 2\n2 3 12 7\n", "row 2.*two words"),
        ("Run no x w y z\n1 1 9 2 5\n2 3 12 7 5\n", "row 2.*two words"),
        ("id  x   w   y\n1   1   9   2\n    3   12  7\n", "row 3.*which is empty"),
        ("x    w        y\n20.5 61.5 3.5\n21.5  3.1\n", "row 3.*which is empty"),
        ("x,w,% y\n1,9,2\n", "no column 'y'"),
        (PLAIN + "\nheat of oven,b,c\n5,6,7\n", "row 5.*second table"),
        (NAMED + "max,3,12,7\n", "row 4, column 1.*data, or a summary"),
        (PLAIN + "\n2,10.5,4.5\n", "row 5, column 1.*data, or a mean"),
        ("case,x,w,y\nTotal,4,21,9\na,1,9,2\nb,3,12,7\n", "row 2.*data, or a summary"),
        ("case,x,w,y\nMean,2,10.5,4.5\na,1,9,2\nb,3,12,7\n", "row 2.*data, or a summary"),
        ("x,w,y\n1,9,44%\n", "row 2, column 'y'.*0.44 or 44.*percent = "),
    ],
)
def test_two_readings_are_refused_by_their_cell(path, text, message):
    path.write_text(text)
    with pytest.raises(ptr.InputError, match=message):
        open_runs(path)


def test_declared_labels_win_over_every_other_meaning(path):
    labels = ["Total", "#2", "pending", "mean"]
    path.write_text("x,w,y\n" + "".join(f"{label},1,1\n" for label in labels) + "Total,4,4\n")
    storage, said = open_runs(path, PROBLEM.replace("min = 0, max = 100", f"values = {labels}", 1))
    assert [row[0] for row in rows_of(storage)] == [*labels, "Total"] and not said


@pytest.mark.parametrize("scale, value", [("1", 0.44), ("100", 44), ("{ y = 100 }", 44)])
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_percentages_are_read_on_the_stated_scale(path, scale, value, suffix):
    book = openpyxl.Workbook()
    book.active.append(["x", "w", "y"]), book.active.append([1, 9, 0.44])
    book.active["C2"].number_format = "0%"
    path.write_text("x;w;y\n1;9;44,0 %\n"), book.save(path.with_suffix(".xlsx"))
    storage, _ = open_runs(path.with_suffix(suffix), f"{PROBLEM}runs.percent = {scale}")
    assert rows_of(storage) == [(1, 9, value)]


def test_a_value_between_choices_is_used_as_measured(path):
    path.write_text("x,w,y\n1.02,9,2\n")
    storage, said = open_runs(path, PROBLEM.replace("min = 0, max = 100", "values = [0, 1, 2]", 1))
    assert rows_of(storage) == [(1.02, 9, 2)] and not said


@pytest.mark.parametrize(
    "labels, encoding", [(["сталь", "медь"], "cp1251"), (["鋼", "銅"], "cp932")]
)
def test_declared_labels_reveal_the_encoding(path, labels, encoding):
    path.write_bytes(f"x,w,y\n{labels[0]},9,2\n".encode(encoding))
    storage, _ = open_runs(path, PROBLEM.replace("min = 0, max = 100", f"values = {labels}", 1))
    storage.record([ptr.Trial(1, {"x": labels[1], "w": 3})])
    assert path.read_bytes().decode(encoding) == f"x,w,y\n{labels[0]},9,2\n{labels[1]},3,\n"


@pytest.mark.parametrize(
    "text, notice",
    [
        ("hour,t\n0,2.5\n1,3.5\n\nt: heat (0 = cold, 9 = hot)\n", "row 5 (a note)"),
        ("hour,t\n0,2.5\n1,3.5\nt: heat (0 = cold, 9 = hot)\n", "row 4 (a note)"),
        ("date,t,v\nJan,2.5,3\nFeb,3.5,4\nTotal,6,7\n", "row 4 (a summary)"),
        ("month,t\nJan,2.5\nFeb,3.5\nTotal 2024,6\n", "row 4 (a summary)"),
        ("month,t\nJan,2.5\nFeb,3.5\nAverage of both,3\n", "row 4 (a summary)"),
        ("t\n°C\n2.5\n3.5\n", "row 2 (units"),
    ],
)
def test_conditions_are_found_too(path, text, notice):
    path.write_text(text, "utf-8")
    columns, said = read_conditions(path, 'columns = ["t"]')
    assert columns == {"t": [2.5, 3.5]} and notice in said


@pytest.mark.parametrize(
    "text",
    [
        "t,v\n10,3\n12,5,4\n",
        "t,v,note\n10,3,\n12,5,4,\n11,2,\n",
        "t,v,note\n10,3\n12,5,4\n11,2\n",
        "t,v\n10,3\n12,calm\n11,2\n",
    ],
)
def test_a_doubtful_row_of_conditions_is_refused(path, text):
    path.write_text(text)
    with pytest.raises(ptr.InputError, match="row 3"):
        read_conditions(path, 'columns = ["t", "v"]')


def test_a_sparse_last_column_of_numbers_is_pointed_out(path):
    path.write_text("t,v,rain\n10,3,\n12,5,4\n11,2,\n")
    columns, said = read_conditions(path, 'columns = ["t", "v"]')
    assert columns == {"t": [10, 12, 11], "v": [3, 5, 2]} and re.search(
        "row 3.*decimal comma", said
    )


def test_a_condition_that_may_be_a_summary_is_refused(path):
    path.write_text("sky,t\nclear,1\ndull,3\naverage,2\n")
    with pytest.raises(ptr.InputError, match=r"row 4.*a summary"):
        read_conditions(path, 'columns = ["t"], categories = ["sky"]')


def test_a_typed_mean_does_not_block_the_result_of_a_row_above_it(path):
    path.write_text("run,x,w,y\n1,2,3,\n2,1,9,2\n3,3,12,7\nMean,2,8,4.5\n")
    storage, _ = open_runs(path)
    storage.record([ptr.Trial(0, {"x": 2, "w": 3}, "completed", {"y": 30.0}, runner="r1")])
    assert rows_of(open_runs(path)[0]) == [(2, 3, 30), *TWO]


def test_runs_are_read_from_a_pipe(path):
    os.mkfifo(path)
    threading.Thread(target=path.write_text, args=[PLAIN]).start()
    storage, _ = open_runs(path)
    with storage.transaction():
        assert rows_of(storage) == TWO
    with pytest.raises(ptr.InputError, match="is a pipe"):
        storage.record([ptr.Trial(2, {"x": 1, "w": 1})])


def test_a_row_is_recognized_on_the_scale_of_its_range(path):
    path.write_text("x,w,y\n1000.2,9,\n")
    storage, _ = open_runs(path, PROBLEM.replace("min = 0, max = 100", "min = 1000, max = 1001", 1))
    assert storage.find(ptr.Trial(0, {"x": 1000.7, "w": 9})) is None
    assert storage.find(ptr.Trial(0, {"x": 1000.2004, "w": 9})) is not None


def test_an_extra_outcome_gets_a_title_of_its_own(path):
    path.write_text("x,w,y,Cost\n1,9,,3\n")
    done = ptr.Trial(0, {"x": 1, "w": 9}, "completed", {"y": 2.0, "cost": 4.0})
    open_runs(path)[0].record([done])
    assert path.read_text() == "x,w,y,Cost,status,reported cost\n1,9,2,3,completed,4\n"


@pytest.mark.parametrize(
    "formula, shown, idle",
    [
        ("=AVERAGE(Raw!B2:D2)", 4.5, False),
        ("=D2+'Day 1'!A7", 4.5, False),
        ("=D2+E9", 4.5, False),
        ("=D2*Rig!B1", 0, True),
        ("=D2*$H$1+3", 3, True),
    ],
)
def test_a_formula_is_idle_only_if_its_values_are_missing(formula, shown, idle):
    book = openpyxl.Workbook()
    book.active.append(["x", "w", "y"]), book.active.append([1, 9, formula])
    book.save(file := io.BytesIO())
    sheet = Workbook(file.getvalue(), len, None)
    sheet.rows[1][2] = shown  # As a spreadsheet program would store it.
    assert is_idle(sheet, 1, 2) == idle


def test_labels_that_differ_in_case_alone_need_declaring(path):
    path.write_text("site\nNorth\nnorth\n")
    assert "'North' and 'north' count as two" in read_conditions(path, 'categories = ["site"]')[1]
    for declared, labels in [(["North", "north"],) * 2, (["North"], ["North", "North"])]:
        assert read_conditions(path, f"categories.site = {declared}") == ({"site": labels}, "")


def test_a_guessed_encoding_is_named_and_can_be_stated(path):
    path.write_bytes("site\nсевер\nюг\n".encode("cp1251"))
    assert re.search("Windows-1252.*encoding = ", read_conditions(path, 'categories = ["site"]')[1])
    stated = read_conditions(path, 'categories = ["site"], encoding = "cp1251"')
    assert stated == ({"site": ["север", "юг"]}, "")


def random_file(rng, runs):
    """Some runs in a layout of random choices. Returns the file's suffix and content."""

    def pick(*options):
        return options[rng.integers(len(options))]

    separator = pick(",", ",", ";", "\t", " ", None)
    decimal = pick(".", ",") if separator in (";", "\t") else "."
    order = [*pick([], ["id"], ["case"]), *rng.permutation(["x", "w", "y"]), *pick([], ["note"])]
    titles = {name: pick(name, name.upper(), f"{name} (mm)") for name in "xwy"}
    rows = [
        *pick([], [["Bracket tests"], []], [["# x, w and y"]]),
        [titles.get(n, n) for n in order],
    ]
    rows += pick([], [], [[pick("mm", "[N]", "-") for _ in order]])
    for i, (x, w, *y) in enumerate(runs):
        cells = {"x": x, "w": w, "y": y[0] if y else pick(None, "pending", "TBD")}
        cells |= {
            "id": i + 1,
            "case": pick("A", "hot day", "#4"),
            "note": pick(None, "ok", "max", "a, b"),
        }
        rows += [
            [cells[name] for name in order],
            *pick([], [], [], [[]], [["# new rig"]], [["Day 2"]]),
        ]
    label, statistic = pick(("Total", np.sum), ("Mean", np.mean), ("Average:", np.mean))
    done = [run[2] for run in runs if len(run) > 2]
    if len(done) > 1 and pick(True, False):
        cells = dict(zip("xwy", [*np.array([r[:2] for r in runs]).T, done], strict=True))
        summary = [round(float(statistic(cells[n])), 2) if n in cells else None for n in order]
        rows += [*pick([], [[]]), [label, *summary[1:]]]
    rows += pick([], [[], ["w: load in N (0 = none)"]], [["* measured twice"]])
    if separator is None:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(file := io.BytesIO())
        return ".xlsx", file.getvalue()

    def written(cell, alone):
        text = (
            ""
            if cell is None
            else str(cell).replace(".", decimal if isinstance(cell, float) else ".")
        )
        return f'"{text}"' if separator in text and not alone else text

    lines = [separator.join(written(cell, len(row) == 1) for cell in row) for row in rows]
    return ".csv", pick("\n", "\r\n").join(lines).encode(pick("utf-8", "utf-8-sig", "utf-16"))


numbers = st.integers(1, 99) | st.floats(0.5, 99).map(lambda value: round(value, 2))


@pytest.mark.slow
def test_a_random_table_in_a_random_layout_is_read_right_or_refused(tmp_path):
    read = []

    @settings(max_examples=400, deadline=None, derandomize=True, database=None)
    @given(
        st.lists(st.lists(numbers, min_size=2, max_size=3).map(tuple), min_size=1, max_size=6),
        st.integers(0),
    )
    def check(runs, seed):
        suffix, content = random_file(np.random.default_rng(seed), runs)
        (path := tmp_path / f"runs{suffix}").write_bytes(content)
        try:
            storage, _ = open_runs(path)
        except ptr.InputError as refusal:
            assert re.search(r"row \d", str(refusal))
            read.append(False)
            return
        assert rows_of(storage) == runs
        storage.record([ptr.Trial(len(runs), {"x": math.pi, "w": 8})])
        assert rows_of(open_runs(path)[0]) == [*runs, (math.pi, 8)]
        read.append(True)

    check()
    assert np.mean(read) > 0.85
