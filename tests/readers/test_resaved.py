"""The simulated study `meadows`, saved again as people save tables, gives the same records."""

import pandas as pd
import pytest

from fem_diffusion import examples
from fem_diffusion.readers import build_study, load_study


def dated(frame, spelling):
    return frame.assign(time=frame.time.dt.strftime(spelling))


def german(kind, frame, path, landscape):
    text = dated(frame, "%d.%m.%Y").rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    path.write_bytes(f"Wiesenvögel 1995\n\n{text}\n;;\n".replace("\n", "\r\n").encode("cp1252"))


def american(kind, frame, path, landscape):
    frame = frame.assign(site=frame.site.map(" {:03d}".format)) if "site" in frame else frame
    dated(frame, "%m/%d/%y 10:30 AM").to_csv(path, sep="\t", encoding="utf-16", index=False)


def serials(kind, frame, path, landscape):
    frame = frame.assign(time=(frame.time - pd.Timestamp("1899-12-30")).dt.days)
    frame.astype({"site": float} if "site" in frame else {}).sample(frac=1, random_state=1).to_csv(path)


def excel(kind, frame, path, landscape):
    with open(path, "wb") as file:
        frame.to_excel(file, engine="openpyxl", startrow=2, index=False)


def wide_and_coordinates(kind, frame, path, landscape):
    if kind == "searches":
        pd.crosstab(frame.site, frame.time).to_csv(path)
    elif kind == "captures":
        points = frame.pop("site").map({int(site): shape.point_on_surface() for site, shape in landscape.sites.items()})
        frame.assign(easting=[point.x for point in points], northing=[point.y for point in points]).to_csv(path)
    else:
        frame.to_csv(path)


@pytest.mark.parametrize("save", [german, american, serials, excel, wide_and_coordinates])
def test_meadows_saved_again(field, save):
    folder = examples.folder("meadows")
    clean = load_study(folder)
    files = {kind: field.folder / kind for kind in ("captures", "searches", "activity")}
    for kind, path in files.items():
        save(kind, pd.read_csv(folder / f"{kind}.csv", parse_dates=["time"]), path, clean.landscape)
    again = build_study({"habitats": "habitats.geojson", "sites": "sites.geojson"}, files, folder=folder)
    assert clean.notes == ()
    field.assert_same(again.records, clean.records)
