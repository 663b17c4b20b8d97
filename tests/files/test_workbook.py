import pytest
import xlsxwriter

from cacheplan import InputError
from cacheplan.tables.reading import read_table

HEADER = ["content", "size"]


@pytest.fixture
def book(tmp_path):
    return xlsxwriter.Workbook(tmp_path / "contents.xlsx")


def add_sheet(book, name, rows, top=0, left=0):
    sheet = book.add_worksheet(name)
    for number, row in enumerate(rows):
        sheet.write_row(top + number, left, row)
    return sheet


def read(book):
    book.close()
    table = read_table(book.filename, ["content"], ["size"])
    return list(zip(table.names("content"), table.numbers("size", 1, units=True), strict=True))


@pytest.mark.filterwarnings("ignore:.*has no unit")
def test_names_stay_text_and_numbers_keep_their_digits(book):
    add_sheet(book, "Notes", [["Content"], ["is on the next sheet"]])
    rows = [["007", 1.23456789012e-10], [7, 1e12], [], ["NA", "1.5GB"], ["1e3", None]]
    add_sheet(book, "Data", [["Our catalogue"], [], [" Content", "SIZE"], *rows], top=2, left=1)
    assert read(book) == [("007", 1.23456789012e-10), ("7", 1e12), ("NA", 1.5e9), ("1e3", 1)]


def test_errors_give_the_sheet_and_its_row(book):
    add_sheet(book, "Data", [HEADER, ["a", 1], [], ["b", -1]], top=3)
    with pytest.raises(InputError, match="sheet 'Data', row 7: size is -1"):
        read(book)


@pytest.mark.parametrize("cached", ["#DIV/0!", ""])
def test_a_formula_without_a_value_is_not_taken_for_an_empty_cell(book, cached):
    sheet = add_sheet(book, "Data", [HEADER, ["a"]], left=2)
    sheet.write_formula("D2", "=1/0", None, cached)
    with pytest.raises(InputError, match="cell D2: the formula failed"):
        read(book)


def test_a_formula_gives_its_value_and_may_fail_in_another_column(book):
    sheet = add_sheet(book, "Data", [HEADER, ["a"]])
    sheet.write_formula("B2", "=1+1", None, 2)
    sheet.write_formula("C2", "=1/0", None, "#DIV/0!")
    assert read(book) == [("a", 2)]


def test_two_sheets_with_the_table_are_ambiguous(book):
    add_sheet(book, "Old", [HEADER, ["a", 1]])
    add_sheet(book, "New", [HEADER, ["a", 2]])
    with pytest.raises(InputError, match="sheets 'Old' and 'New' both have this table"):
        read(book)


def test_the_sheet_named_like_the_file_is_chosen(book):
    add_sheet(book, "Old", [HEADER, ["a", 1]])
    add_sheet(book, "Contents", [HEADER, ["a", 2]])
    assert read(book) == [("a", 2)]


def test_hidden_sheets_are_ignored(book):
    add_sheet(book, "New", [HEADER, ["a", 2]])
    add_sheet(book, "Old", [HEADER, ["a", 1]]).hide()
    assert read(book) == [("a", 2)]


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded(book):
    add_sheet(book, "Data", [HEADER, ["a", 1]]).write("XFD1048576", "stray")
    with pytest.raises(InputError, match="delete stray cells"):
        read(book)
