"""New rows in workbooks that people have laid out, and that LibreOffice has saved."""

import shutil
import subprocess

import openpyxl
import pytest
from openpyxl.worksheet.table import Table, TableFormula

import botorch_ptr as ptr
from tests.support.sheets import open_runs, rows_of

TWO, NEW = [(1, 9, 2), (3, 12, 7)], [(5, 6), (7, 8)]


def plain(sheet):
    pass


def merged(sheet):
    sheet.merge_cells("A6:D7")


def filled_down(sheet):
    for row in range(6, 200):
        sheet[f"D{row}"] = f"=C{row}*2"


def outcome_filled_down(sheet):
    for row in range(6, 200):
        sheet[f"C{row}"] = f"=F{row}/2"


def summed(sheet):
    sheet["C7"], sheet["D7"] = "=AVERAGE(C4:C5)", "Keskiarvo"


def totalled(sheet):
    table = sheet.tables["Runs"]
    table.ref, table.totalsRowCount = "A3:D6", 1
    sheet["A6"], sheet["C6"] = "Total", "=SUBTOTAL(109,Runs[y])"


def calculated(sheet):
    column = sheet.tables["Runs"].tableColumns[3]
    column.calculatedColumnFormula = TableFormula(attr_text="A4*2")


# Each layout with the rows that two new runs get, and the table's cells afterwards.
LAYOUTS = {
    plain: ([6, 7], "A3:D7"),
    merged: ([8, 9], "A3:D5"),
    filled_down: ([6, 7], "A3:D7"),
    outcome_filled_down: ([6, 7], "A3:D7"),
    summed: ([6, 8], "A3:D6"),
    totalled: ([6, 7], "A3:D8"),
    calculated: ([6, 7], "A3:D7"),
}


def save(layout, path):
    book = openpyxl.Workbook()
    for row in [["Tests"], [], ["x", "w", "y", "note"], *TWO]:
        book.active.append(row)
    book.active.add_table(table := Table(displayName="Runs", ref="A3:D5"))
    table._initialise_columns()
    for column, cell in zip(table.tableColumns, book.active[3], strict=True):
        column.name = cell.value
    layout(book.active)
    book.save(path)
    return path


def suggest(path):
    storage, _ = open_runs(path)
    assert rows_of(storage) == TWO
    storage.record([ptr.Trial(i, {"x": x, "w": w}) for i, (x, w) in enumerate(NEW, 2)])


def assert_laid_out(layout, path):
    sheet, (rows, area) = openpyxl.load_workbook(path).active, LAYOUTS[layout]
    assert [(sheet[f"A{row}"].value, sheet[f"B{row}"].value) for row in rows] == NEW
    assert sheet.tables["Runs"].ref == area and rows_of(open_runs(path)[0]) == TWO + NEW


@pytest.mark.parametrize("layout", LAYOUTS)
def test_new_rows_are_free_ones_and_join_the_table(layout, tmp_path):
    suggest(path := save(layout, tmp_path / "runs.xlsx"))
    assert_laid_out(layout, path)
    if layout is calculated:
        assert openpyxl.load_workbook(path).active["D7"].value == "=A7*2"


@pytest.mark.parametrize("layout", [plain, totalled, outcome_filled_down])
def test_a_runs_own_columns_join_the_table_too(layout, tmp_path):
    storage, _ = open_runs(path := save(layout, tmp_path / "runs.xlsx"))
    storage.record([ptr.Trial(2, {"x": 5, "w": 6}, runner="L1-r1")])
    storage.record([ptr.Trial(2, {"x": 5, "w": 6}, "completed", {"y": 4.0}, runner="r1")])
    sheet = openpyxl.load_workbook(path).active
    assert sheet.tables["Runs"].column_names == [cell.value for cell in sheet[3]]
    assert [cell.value for cell in sheet[6]] == [5, 6, 4, None, "completed", "r1"]


def libreoffice(paths, kind, folder):
    profile = f"-env:UserInstallation={(folder.parent / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", kind, "--outdir", folder, *paths]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    return [folder / f"{path.stem}.{kind}" for path in paths]


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("soffice") is None, reason="LibreOffice is not installed.")
def test_libreoffice_and_we_read_what_the_other_wrote(tmp_path):
    drafts = [save(layout, tmp_path / f"{layout.__name__}.xlsx") for layout in LAYOUTS]
    theirs = libreoffice(drafts, "xlsx", tmp_path / "first")
    for path in theirs:
        suggest(path)
    for layout, path in zip(LAYOUTS, libreoffice(theirs, "xlsx", tmp_path / "again"), strict=True):
        assert_laid_out(layout, path)
    (path,) = libreoffice(theirs[:1], "ods", tmp_path / "open")
    with pytest.raises(ptr.InputError, match=r"soffice --convert-to xlsx plain\.ods"):
        open_runs(path)
    assert rows_of(open_runs(*libreoffice([path], "xlsx", tmp_path / "back"))[0]) == TWO + NEW


@pytest.mark.parametrize("suffix", [".xls", ".xlsm"])
def test_a_new_file_with_a_workbooks_name_is_said_to_be_text(suffix, tmp_path):
    storage, _ = open_runs(path := tmp_path / f"runs{suffix}")
    with pytest.warns(ptr.StudyWarning, match="holds CSV text"):
        storage.record([ptr.Trial(0, {"x": 5, "w": 6})])
    assert rows_of(open_runs(path)[0]) == [(5, 6)]
