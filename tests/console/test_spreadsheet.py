import pytest

from gridmend.display.spreadsheet import write_csv
from tests.console.village import rows_of


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-a", "'-a"),
        ("@sum(a1)", "'@sum(a1)"),
        (" =1", "' =1"),
        ("\t=1", "\\t=1"),
        ("a\n=1", "a =1"),
        ("a;=1", "a;'=1"),
        ('a,"b"', 'a,"b"'),
        ("Line.süd-1", "Line.süd-1"),
        (-12.5, "-12.5"),
        (None, ""),
    ],
)
def test_text_never_reads_as_a_formula_and_a_number_stays_a_number(tmp_path, value, cell):
    write_csv(tmp_path / "a.csv", ["=name"], [{"=name": value}])
    assert rows_of(tmp_path / "a.csv") == [{"'=name": cell, "version": "1"}]
