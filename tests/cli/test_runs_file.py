import io
import math
import zipfile
from dataclasses import replace

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_ptr as ptr
from botorch_ptr.cli.problem_file import read_problem
from botorch_ptr.storage.spreadsheet import RunsFile
from botorch_ptr.variables import Choices

PROBLEM = """
[design]
width = { min = 0, max = 70 }
alloy = { values = ["NA", "001", "é", "=A1"] }
[environment]
load = { distribution = "norm", loc = 1000, scale = 180 }
[specs]
sag = { below = 3.2 }
"""
CLEAN = "width,alloy,load,sag\n20.5,NA,1234.5,-0.25\n1.125,001,980,broken\n31,é,1010,\n"
EXPECTED = [
    ptr.Trial(0, {"width": 20.5, "alloy": "NA", "load": 1234.5}, "completed", {"sag": -0.25}),
    ptr.Trial(1, {"width": 1.125, "alloy": "001", "load": 980}, "completed", {"sag": ptr.BROKEN}),
    ptr.Trial(2, {"width": 31, "alloy": "é", "load": 1010}),
]
NEW = ptr.Trial(3, {"width": 2.125, "alloy": "=A1", "load": -1e-7})
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TEXTS = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "a separator line": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quoted decimal commas": "".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) + "\n" for line in GERMAN.splitlines()
    ),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "a title": "Bracket tests; width, in mm\n\n" + CLEAN,
    "empty rows and columns": "".join(f",{line},,\n,,,,,,\n" for line in CLEAN.splitlines()),
    "a loose header": CLEAN.replace("width,alloy,load,sag", " Width (mm),ALLOY ,load [N],Sag"),
    "other columns": 'sag,who,load,alloy,width\n-0.25,"a,\nb",1234.5,NA,20.5\n'
    "Broken,,980,001,1.125\n,x,1010,é,31\n,just a note,,,\n",
    "the header again": CLEAN.replace("\n31", "\nwidth,alloy,load,sag,status\n31"),
    "a unicode minus": CLEAN.replace("-", "−"),
    "grouped by commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1010", '"1,010"'),
    "grouped by points": GERMAN.replace("1234,5", "1.234,5").replace("1010", "1.010"),
    "grouped by spaces": GERMAN.replace("1234", "1\u202f234").replace("1010", "1 010"),
}
FILES = {name: text.encode() for name, text in TEXTS.items()} | {
    encoding: GERMAN.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
}


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    (path := tmp_path_factory.mktemp("problem") / "problem.toml").write_text(PROBLEM, "utf-8")
    return read_problem(path)


def opened(path, problem):
    with (storage := RunsFile(path, problem.question, problem.runs)).transaction():
        return storage


def workbook(rows, **formats):
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"] = "Notes", "=SUM(Runs!A:A)"
    sheet = book.create_sheet("Runs")
    for row in rows:
        sheet.append(row)
    for cell, number_format in formats.items():
        sheet[cell].number_format = number_format
    book.save(file := io.BytesIO())
    return file.getvalue()


ROWS = [["Title"], ["width", "alloy", "load", "sag"], [20.5, "NA", 1234.5, -0.25]]
ROWS += [["1,125", "001", 980, "broken"], ["31,0", "é", 1010]]


@pytest.mark.parametrize("form", FILES)
def test_each_form_reads_as_the_clean_file_and_keeps_its_bytes(form, problem, tmp_path):
    (path := tmp_path / "runs.csv").write_bytes(FILES[form])
    storage = opened(path, problem)
    assert storage.trials == EXPECTED
    storage.record([NEW])
    assert opened(path, problem).trials == [*EXPECTED, NEW]
    assert path.read_bytes().startswith(FILES[form].removesuffix(b",,,,,,\n"))


def test_appending_keeps_the_users_separator_and_decimal_mark(problem, tmp_path):
    (path := tmp_path / "runs.csv").write_bytes(FILES["cp1252"].replace(b"\n", b"\r\n"))
    opened(path, problem).record([NEW])
    assert path.read_bytes().endswith(b"\r\n2,1250;'=A1;-1e-07;\r\n")


def test_a_workbook_keeps_its_other_sheets_and_the_results_of_its_formulas(problem, tmp_path):
    path = tmp_path / "runs.xlsx"
    with zipfile.ZipFile(io.BytesIO(workbook(ROWS))) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v>-0.25</v>", b"<f>-1/4</f><v>-0.25</v>"))
    storage = opened(path, problem)
    assert storage.trials == EXPECTED
    storage.record([done := replace(EXPECTED[2], status="completed", outcomes={"sag": 1.5}), NEW])
    assert opened(path, problem).trials == [*EXPECTED[:2], done, NEW]
    book = openpyxl.load_workbook(path)
    assert book["Notes"]["A1"].value == "=SUM(Runs!A:A)" and book["Runs"]["D3"].value == "=-1/4"
    assert (book["Runs"]["B6"].value, book["Runs"]["B6"].data_type) == ("=A1", "s")


@pytest.mark.parametrize(
    "content, message",
    [
        (
            CLEAN.replace("980", '"1,234"').replace("1234.5", "1.5"),
            "row 3, column 'load'.*ambiguous",
        ),
        ("width;alloy;load;sag\n1;NA;1,234;2\n", "row 2, column 'load'.*1.234 or 1234"),
        ("width\talloy\tload\tsag\n1\tNA\t1.250\t2\n", "row 2, column 'load'.*ambiguous"),
        (CLEAN.replace("-0.25", "none"), "row 2, column 'sag'.*not a number"),
        (CLEAN.replace("-0.25", "<0.1"), "row 2, column 'sag'.*detection limit"),
        (CLEAN.replace("-0.25", "#DIV/0!"), "row 2, column 'sag'.*spreadsheet error"),
        (CLEAN.replace("-0.25", "25%"), "row 2, column 'sag'.*0.25 or 25.*percent = 1"),
        (CLEAN.replace("980", "10²"), "row 3, column 'load'.*not a number"),
        (CLEAN.replace("980", "1e999"), "row 3, column 'load'.*too large"),
        (CLEAN.replace("980", ""), "row 3, column 'load'.*empty"),
        (CLEAN.replace("20.5", "20,5"), "row 2.*more cells than the header"),
        (CLEAN.replace("NA", "NB"), "row 2, column 'alloy'.*not one of the choices"),
        (CLEAN.replace("NA", '"NA'), "Row 2 has a quote"),
        (CLEAN.replace("sag", "sag (in),Sag (mm)"), "columns 4 and 5, which both stand for 'sag'"),
        (CLEAN.replace("load", "lod"), "no column 'load'.*Did you mean 'lod'"),
        (CLEAN.replace("sag", "sag,status").replace("-0.25", "1,failed"), "row 2, column 'status'"),
        (CLEAN + "1,NA,1,1\n" * 100_001, "limit of 100,000 rows"),
        (b"\x81\x8d\x00\x00\x01", "not text"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (workbook(ROWS, D3="0%"), "row 3, column 'sag'.*shows -25"),
        (workbook(ROWS, A3="yyyy-mm-dd"), "row 3, column 'width'.*date"),
        (workbook([*ROWS, [1, "NA", 1, "=A3"]]), "row 6, column 'sag'.*no stored result"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_named(content, message, problem, tmp_path):
    (path := tmp_path / "runs").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    with pytest.raises(ptr.InputError, match=message):
        opened(path, problem)


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(problem, tmp_path, monkeypatch):
    monkeypatch.setattr("botorch_ptr.sheets.workbook.MAX_UNPACKED_BYTES", 10**6)
    (path := tmp_path / "runs.xlsx").write_bytes(workbook(ROWS))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/zeros", bytes(2 * 10**6))
    with pytest.raises(ptr.InputError, match="Unpacked"):
        opened(path, problem)


def test_a_label_that_a_spreadsheet_made_a_number_is_read_with_a_warning(problem, tmp_path):
    (path := tmp_path / "runs.csv").write_text(CLEAN.replace("001", "1"), "utf-8")
    with pytest.warns(ptr.StudyWarning, match="'1' was read as the alloy '001'"):
        assert opened(path, problem).trials == EXPECTED


def test_rows_that_were_sorted_or_added_meanwhile_are_kept(problem, tmp_path):
    (path := tmp_path / "runs.csv").write_text(CLEAN, "utf-8")
    storage, (header, *rows) = opened(path, problem), CLEAN.splitlines()
    path.write_text("\n".join([header, "5,NA,900,2", *rows[::-1]]), "utf-8")
    storage.record([replace(EXPECTED[2], status="completed", outcomes={"sag": 7.0})])
    sags = [trial.outcomes["sag"] for trial in opened(path, problem).trials]
    assert sags == [2, 7, ptr.BROKEN, -0.25]


numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(
    lambda n: n / 1000
)
labels = st.text("aZ09 é€=+-@'\",;\t\n<$", min_size=1, max_size=5).filter(str.strip)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(numbers, labels, numbers | st.sampled_from([ptr.BROKEN, -math.inf])),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(
        [
            ("a.csv", b""),
            ("a.tsv", b""),
            ("a.xlsx", b""),
            ("b.csv", "alloy;sag;width;load".encode("utf-16")),
        ]
    ),
)
def test_what_is_written_reads_back(problem, tmp_path_factory, rows, start):
    designs = type(problem.question.designs)(
        problem.question.designs.variables | {"alloy": Choices(tuple({row[1] for row in rows}))}
    )
    own = replace(problem, question=replace(problem.question, designs=designs))
    (path := tmp_path_factory.mktemp("runs") / start[0]).write_bytes(start[1])
    trials = [
        ptr.Trial(i, {"width": width, "alloy": alloy, "load": -width}, "completed", {"sag": sag})
        for i, (width, alloy, sag) in enumerate(rows)
    ]
    opened(path, own).record(trials)
    assert opened(path, own).trials == trials


@pytest.mark.parametrize(
    "text, message",
    [
        (CLEAN.replace("20.5", "20500"), "row 2: 'width' = 20500 is far outside"),
        (
            "alloy,width,load,sag,notes\n" + "NA,1,2,3,\n" * 5 + "NA,30,5,1000,2\n",
            "row 7.*decimal comma",
        ),
    ],
)
def test_likely_slips_get_a_warning(text, message, problem, tmp_path):
    (path := tmp_path / "runs.csv").write_text(text, "utf-8")
    with pytest.warns(ptr.StudyWarning, match=message):
        opened(path, problem)


def test_whatever_a_simulator_adds_leaves_the_file_readable(problem, tmp_path):
    (path := tmp_path / "runs.csv").write_text("width,alloy,load,sag,Error (%)\n31,NA,1010,,5\n")
    storage, extras = opened(path, problem), {"Width": 1.0, "trace": "0.5, " * 10**5, "log": "a\0b"}
    storage.record([replace(storage.trials[0], status="completed", outcomes={"sag": 2.0} | extras)])
    assert opened(path, problem).trials[0].outcomes == {"sag": 2.0}
    assert path.read_text().splitlines()[1].startswith("31,NA,1010,2,5,")


def test_a_number_is_not_written_into_a_percentage(problem, tmp_path):
    (path := tmp_path / "runs.xlsx").write_bytes(workbook(ROWS, A6="0%", C6="d-mmm"))
    opened(path, problem).record([NEW])
    assert opened(path, problem).trials[-1] == NEW


DECLARED = """
scatter = ["leak"]
[design]
width = { min = 0, max = 70 }
[specs]
ok = { above = 0 }
leak = { below = 0.1 }
[kinds]
ok = "binary"
leak = { kind = "clipped", lower = 0 }
[codes]
leak = { "-1" = "broken" }
"""


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_verdicts_in_words_and_declared_outcomes(suffix, tmp_path):
    (tmp_path / "problem.toml").write_text(DECLARED)
    problem, path = read_problem(tmp_path / "problem.toml"), tmp_path / f"runs{suffix}"
    assert problem.question.declared.kinds == {"ok": ptr.Binary(), "leak": ptr.Clipped(lower=0)}

    def read(*rows):
        rows = [("width", "ok", "leak"), *rows]
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        path.write_bytes(text.encode() if suffix == ".csv" else workbook(rows))
        return [list(trial.outcomes.values()) for trial in opened(path, problem).trials]

    rows = (1, True, 0), (2, False, 0.5), (3, "Pass", -1), (4, "FAIL", 0), (5, 1, 0)
    assert read(*rows) == [[1, 0], [0, 0.5], [1, -1], [0, 0], [1, 0]]
    with pytest.raises(ptr.InputError, match=r"row 2.*2 is not a value of Binary"):
        read((1, 2, 0))
    with pytest.raises(ptr.InputError, match=r"row 2, column 'ok'"):
        read((1, "maybe", 0))
