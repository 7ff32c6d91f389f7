import pandas as pd
import pytest
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers import build_study

CAPTURES = """individual,time,site,sex
a,2020-06-11,1,f
a,2020-06-13,2,f
b,2020-06-11,2,m
b,2020-06-12,2,m
c,2020-06-12,Kärr,f
c,2020-07-02,1,f
"""
SEARCHES = """time,site,effort
2020-06-11,1,1
2020-06-11,2,0.5
2020-06-12,2,1
2020-06-12,Kärr,2.25
2020-06-13,2,1
2020-07-02,1,1
"""


class Field:
    """A study of three square sites, whose tables are written to a folder and read back."""

    captures, searches = CAPTURES, SEARCHES

    def __init__(self, folder):
        self.folder = folder
        squares = [shapely.box(x, 1000, x + 100, 1100) for x in (1000, 1300, 1600)]
        self.landscape = {
            "habitats": {"meadow": shapely.box(500, 500, 2200, 1600)},
            "sites": dict(zip(["1", "2", "Kärr"], squares, strict=True)),
        }

    def write(self, name, content):
        (self.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    def _entry(self, kind, value):
        if isinstance(value, bytes) or (isinstance(value, str) and "\n" in value):
            return self.write(f"{kind}.csv", value)
        if isinstance(value, dict) and "file" in value:
            return value | {"file": self._entry(kind, value["file"])}
        return value

    def load(self, captures=CAPTURES, searches=SEARCHES, *, models=None, **keys):
        data = {"captures": captures, "searches": searches, **keys}
        data = {key: self._entry(key, value) for key, value in data.items()}
        return build_study(self.landscape, data, models=models, folder=self.folder)

    def problems(self, *tables, **keys):
        with pytest.raises(InputError) as raised:
            self.load(*tables, **keys)
        return "\n".join(raised.value.problems)

    def notes(self, *tables, **keys):
        """All that may be said of the study, but for the list of unused columns."""
        data = self.load(*tables, **keys)
        return "\n".join(note for note in (*data.notes, *data.column_notes) if not note.startswith("No role"))

    def assert_clean(self, data):
        self.assert_same(data.records, self.load().records)

    @staticmethod
    def assert_same(records, expected):
        assert records.origin == expected.origin
        assert (records.position_error, records.batches) == (expected.position_error, expected.batches)
        for name in ("captures", "individuals", "searches", "activity", "traps", "encounters"):
            pd.testing.assert_frame_equal(getattr(records, name), getattr(expected, name))


@pytest.fixture
def field(tmp_path):
    return Field(tmp_path)
