import datetime
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables import read_table

CLEAN = "site,size,name\n1,0.5,Kärr\n02,1200.25,b c\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "mac-roman": CLEAN.encode("mac-roman"),
    "decomposed accents": CLEAN.replace("ä", "a\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": 'site,size,name\n1,"0,5",Kärr\n02,"1.200,25",b c\n',
    "thousands": 'site,size,name\n1,.5,Kärr\n02,"1,200.25",b c\n',
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Meadows, 2020\nExported by: field team\n\n" + CLEAN,
    "padded title": "Meadows;;\n;;\n" + CLEAN.replace(",", ";"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "padding": 'site , size,name\n\xa01 , 0.5 , "Kärr" \n02,1 200.25, b c \n',
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "R row names": '"site" "size" "name"\n"1" "1" 0.5 "Kärr"\n"2" "02" 1200.25 "b c"\n',
    "kept as text": CLEAN.replace("02", '"=""02"""'),
    "totals": CLEAN + "Total,1200.75,\n",
    "full-width digits": CLEAN.replace("0.5", "０．５"),
    "repeated header": CLEAN.replace("02", "site,size,name\n# second day\n02"),
}


def read(folder, content, **options):
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table("t.csv", folder=folder, options=options, words=["Kärr"])


def assert_clean(table):
    assert table.ids("site").tolist() == ["1", "02"]
    assert table.numbers("size").tolist() == [0.5, 1200.25]
    assert table.covariate("name").tolist() == ["Kärr", "b c"]


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_table(tmp_path, way):
    assert_clean(read(tmp_path, SAVED[way]))


def test_rows_keep_the_numbers_that_the_user_sees(tmp_path):
    table = read(tmp_path, "A title\n\nsite,size\n1,2\n\n2,big\n")
    assert "row 1: skipped as a title" in table.notes[0]
    with pytest.raises(InputError, match=r"t\.csv, row 6: 'size' must be a number, not 'big'"):
        table.numbers("size")


def test_a_comma_that_could_mark_thousands_needs_the_key(tmp_path):
    content = 'site,size\n1,"1,234"\n2,7\n'
    with pytest.raises(InputError, match=r"could mark decimals or thousands.*decimal ="):
        read(tmp_path, content).numbers("size")
    assert read(tmp_path, content, decimal=",").numbers("size").tolist() == [1.234, 7]
    assert read(tmp_path, content, decimal=".").numbers("size").tolist() == [1234, 7]


def test_a_point_among_decimal_commas_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="could mark decimals or thousands"):
        read(tmp_path, "a;b\n0,5;1.234\n").numbers("b")
    with pytest.raises(InputError, match="could mark decimals or thousands"):
        read(tmp_path, "a;b\nA;750\nB;1.250\n").numbers("b")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,activity\n1,0,5\n2,1\n", "row 2: more cells than the header's 2"),
        ('a,b\n1,"open\n2,x\n', "row 2: a cell's quotation marks"),
        ("\n \n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01", "not a text file"),
        ("<html><table>", "web page"),
        (b"PK\x03\x04 broken", "could not be read as an Excel workbook"),
    ],
)
def test_unreadable_files_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_repeated_column_name_is_refused_only_when_it_is_needed(tmp_path):
    table = read(tmp_path, "site,note,note\n1,a,b\n")
    assert table.column("SITE") == "site"
    with pytest.raises(InputError, match="more than one column is called 'note'"):
        table.find("note")


def test_covariates_are_numbers_or_levels_with_missing_values(tmp_path):
    content = "wing,sex,code\n12,Male,1\nNA,male,2\n13.5,male,1\nn.d.,?,2\n"
    table = read(tmp_path, content, missing_values="n.d.", factors=["code"])
    np.testing.assert_array_equal(table.covariate("wing"), [12, np.nan, 13.5, np.nan])
    assert table.covariate("sex").fillna("none").tolist() == ["male", "male", "male", "none"]
    assert table.covariate("code").tolist() == ["1", "2", "1", "2"]
    table = read(tmp_path, content)
    assert table.covariate("wing").dtype != float
    assert "row 5: 'wing' is mostly numbers" in table.notes[0]


def test_listed_rows_are_left_out(tmp_path):
    table = read(tmp_path, CLEAN.replace("name\n", "name\n-,ha,-,see notes\n"), skip_rows=[2])
    assert_clean(table)
    assert table.notes == ["t.csv, row 2: left out, as 'skip_rows' says."]


def test_fill_down_repeats_the_cell_above(tmp_path):
    assert read(tmp_path, "day,id\n1,a\n,b\n2,c\n,d\n", fill_down="day").frame.day.tolist() == ["1", "1", "2", "2"]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_gives_the_clean_table(tmp_path):
    rows = [["Title"], [], ["site", "size", "name", "when"], [1.0, 0.5, "Kärr", datetime.datetime(2020, 6, 1, 9, 30)]]
    path = workbook(tmp_path / "t.xlsx", about=[["Notes"]], data=[*rows, ["02", 1200.25, " b c"]])
    table = read_table(path, expect=["site", "size"])
    assert_clean(table)
    assert table.frame.when.to_dict() == {4: "2020-06-01 09:30:00", 5: ""}


def test_an_old_workbook_gives_the_clean_table():
    """old.xls is the clean table above, written with xlwt."""
    table = read_table(Path(__file__).with_name("old.xls"))
    assert_clean(table)
    assert table.frame.when.tolist() == ["2020-06-01 09:30:00", "2020-06-02"]


def test_stored_numbers_are_never_in_doubt(tmp_path):
    path = workbook(tmp_path / "t.xlsx", data=[["site", "size"], [1, 1.234], [2, 750], [3, "0,5"]])
    for options in ({}, {"decimal": ","}):
        assert read_table(path, options=options).numbers("size").tolist() == [1.234, 750, 0.5]


def test_equally_likely_sheets_need_the_key(tmp_path):
    path = workbook(tmp_path / "t.xlsx", june=[["site"], [1]], july=[["site"], [2]])
    with pytest.raises(InputError, match='sheet = "june"'):
        read_table(path, expect=["site"])
    assert read_table(path, options={"sheet": "July"}).frame.site.tolist() == ["2"]
    with pytest.raises(InputError, match="Did you mean 'july'"):
        read_table(path, options={"sheet": "juli"})


@pytest.mark.parametrize("form", ["frame", "indexed", "list", "records"])
def test_tables_in_memory_give_the_clean_table(form):
    frame = pd.DataFrame({"site": [1.0, "02"], "size": [0.5, 1200.25], "name": ["Kärr", "b c"]})
    forms = {"frame": frame, "indexed": frame.set_index("site")}
    assert_clean(read_table(forms[form] if form in forms else frame.to_dict(form)))


@pytest.mark.parametrize("source", [3, [1, 2], {"a": [1], "b": [1, 2]}])
def test_other_objects_are_refused(source):
    with pytest.raises(InputError, match="a DataFrame, a dict of columns"):
        read_table(source)


@pytest.mark.parametrize(
    ("limit", "what"), [("TABLE_ROWS", "rows"), ("TABLE_COLUMNS", "columns"), ("TABLE_BYTES", "bytes")]
)
def test_limits_are_enforced(tmp_path, monkeypatch, limit, what):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=f"{what}.* over the limit of 1"):
        read(tmp_path, CLEAN)


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 100_000)
    with pytest.raises(InputError, match="bytes unpacked"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    "name", ["file://{}/t.csv", "/vsizip/{}/t.zip/t.csv", "/./vsimem/t.csv", "zip+file://{}/t.zip"]
)
def test_addresses_and_virtual_paths_are_refused(tmp_path, name):
    if os.name == "nt" and name.startswith("/./"):
        pytest.skip("on Windows that is an ordinary folder of the current drive")
    with pytest.raises(InputError, match="never opens"):
        local_file(name.format(tmp_path), tmp_path)


def test_only_ordinary_files_are_opened(tmp_path):
    (tmp_path / "captures.csv").touch()
    with pytest.raises(InputError, match=r"no such file. Did you mean 'captures.csv'"):
        local_file("Captures2.csv", tmp_path)
    with pytest.raises(InputError, match="is a folder"):
        local_file(".", tmp_path)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.csv")
        with pytest.raises(InputError, match="not an ordinary file"):
            local_file("pipe.csv", tmp_path)


def test_utf8_with_rows_in_a_code_page_keeps_one_spelling(tmp_path):
    (tmp_path / "t.csv").write_bytes("site,size\nKärr,1\n".encode() + "Kärr,2\n".encode("cp1252"))
    table = read_table(tmp_path / "t.csv")
    assert table.frame.site.tolist() == ["Kärr", "Kärr"] and "row 3: is not UTF-8" in table.notes[0]


@pytest.mark.parametrize(("word", "page"), [("Луг у реки", "cp1251"), ("草地一号", "gb18030"), ("ほたる池", "cp932")])
def test_a_code_page_is_not_taken_for_damaged_utf8(tmp_path, word, page):
    (tmp_path / "t.csv").write_bytes(f"site,size\n{word},1\n".encode(page))
    assert read_table(tmp_path / "t.csv", words=[word]).frame.site.tolist() == [word]


def test_rows_can_be_selected():
    rows = {"species": ["Ino", "aglaja", "ino", "ino"], "year": [2020, 2020, 2020, 2021]}
    table = read_table(rows, options={"select": {"species": "INO", "Year": [2020]}})
    assert table.frame.index.tolist() == [1, 3] and "1 row whose 'species' is 'aglaja'" in table.notes[0]
    with pytest.raises(InputError, match="Did you mean 'aglaja'"):
        read_table(rows, options={"select": {"species": "aglaia"}})
