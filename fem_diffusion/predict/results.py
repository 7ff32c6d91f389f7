"""A prediction's results: a table or a map, to print, plot and save."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import export
from fem_diffusion._version import __version__
from fem_diffusion.errors import InputError
from fem_diffusion.outputs import check_output
from fem_diffusion.predict.field import Map
from fem_diffusion.predict.layers import layers_of
from fem_diffusion.predict.refinement import LIMITS
from fem_diffusion.predict.releases import to_metres
from fem_diffusion.predict.setting import Setting
from fem_diffusion.predict.tabulation import Table
from fem_diffusion.readers.maps import systems
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.layout import Part, Points, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.text import figure

_MOST_ROWS = 200
_MOST_COLUMNS = 16
_WITH_INTERVALS = ("emigration", "immigrants", "loss")
"""Those that a table of patches prints with intervals. With more it would not fit a screen."""


def _cells(estimate: np.ndarray, draws: np.ndarray) -> list[list[str]]:
    """(rows, columns) of numbers as text, each with its interval if there are draws."""
    parts = np.stack([estimate, *(np.quantile(draws, LIMITS, axis=0) if len(draws) else ())], axis=-1)
    form = "{} ({} to {})" if len(draws) else "{}"
    return [[form.format(*(figure(value, 3) for value in cell)) for cell in row] for row in parts]


class _Predicted(Result):
    _NOTES_TITLE = "Notes:"

    def __init__(self, result: Table | Map, setting: Setting, activity: float) -> None:
        self._common = result
        self._activity = activity
        self.warnings = list(result.warnings)
        self.notes = list(setting.data.notes)
        self._start = setting.start
        self._intervals = setting.intervals
        self.time_unit = result.unit

    @property
    def accuracy(self) -> dict[str, float]:
        """The estimated relative numerical `error`, its `tolerance`, and the number of `triangles`.

        A table's smallest numbers are within `absolute` instead. A map's `error` is a mean.
        """
        return dict(self._common.accuracy)

    @property
    def table(self) -> pd.DataFrame:
        raise NotImplementedError

    def _rows(self, quantities: Sequence[str], keys: Sequence[str]) -> Estimates:
        rows = []
        for row in self.table.to_dict("records"):
            for name in quantities:
                limits = {"lower": row.get(f"{name}_lower"), "upper": row.get(f"{name}_upper")}
                where = {key: row[key] for key in keys}
                rows.append({"parameter": name, "where": where, "estimate": row[name], **limits})
        return Estimates(rows, self.time_unit)

    def _extra(self) -> dict[str, Any]:
        return {
            self._common.kind: self.table.to_dict("records"),
            "title": self._common.title,
            "unit": self._common.unit,
            "activity": self._activity,
            "start": self._start,
            "intervals": self._intervals,
            "draws": len(self._common.draws),
            "accuracy": self.accuracy,
        }

    def _tags(self) -> dict[str, str]:
        """What a file for a GIS says of itself."""
        tags = {"title": self._common.title, "software": f"fem-diffusion {__version__}"}
        return tags | ({"warnings": " ".join(self.warnings)} if self.warnings else {})

    def _framed(self, title: str, body: Sequence[Part], *remarks: str) -> list[Part]:
        """The title, the body, and what there is to say of the intervals and the numerical error."""
        accuracy = self.accuracy
        when = "at full activity" if self._activity == 1 else f"at activity {self._activity:g}"
        if self._start is not None:
            when = f"through the season from {'' if isinstance(self._start, str) else 'time '}{self._start}"
            when += "" if self._activity == 1 else f", with its activity times {self._activity:g}"
        small = f" (or {accuracy['absolute']:.2g}, for the smallest numbers)" if accuracy.get("absolute") else ""
        size = f"{100 * max(accuracy['error'], 1e-4):.2g}%{small if 'absolute' in accuracy else ' on average'}"
        lines = [*remarks, f"Numerical error: under {size}, on {accuracy['triangles']:,} triangles."]
        if draws := len(self._common.draws):
            source = "Wald intervals" if self._intervals == "wald" else f"intervals from {draws:,} draws"
            lines.insert(0, f"In brackets: 95% {source}.")
        return [f"{title}, {when}.", *body, "\n".join(lines)]


class PredictedTable(_Predicted):
    """Predicted numbers. Printing it gives a table; `table` is the same as a pandas table.

    Example:
        >>> list(prediction.occupancy(5).table)
        ['site', 'natal', 'other', 'dispersing']
    """

    def __init__(self, result: Table, setting: Setting, activity: float) -> None:
        super().__init__(result, setting, activity)
        self._table = result

    @property
    def table(self) -> pd.DataFrame:
        """With draws, each number NAME is followed by the limits of its 95% interval, `NAME_lower` and `NAME_upper`."""
        return self._table.frame()

    @property
    def estimates(self) -> Estimates:
        """The same numbers as rows of `parameter, where, estimate, lower, upper`."""
        return self._rows(self._table.quantities, list(self._table.keys))

    @property
    def draws(self) -> pd.DataFrame | None:
        """The table again for each `draw` of the parameters; None if there are none."""
        table = self._table
        each = [table.keys.assign(**dict(zip(table.quantities, draw.T, strict=True))) for draw in table.draws]
        return pd.concat(each, keys=range(len(each)), names=["draw", "row"]) if each else None

    @property
    def related(self) -> dict[str, pd.DataFrame]:
        """Tables that were computed with this one, by name: `overall`, `sites` or `scaling`."""
        return {name: table.frame() for name, table in self._table.related.items()}

    @property
    def errors(self) -> pd.DataFrame:
        """The estimated numerical error of each number, in its own units."""
        return self._table.keys.assign(**dict(zip(self._table.quantities, self._table.error.T, strict=True)))

    def matrix(self, column: str | None = None) -> pd.DataFrame:
        """One column of a site-to-site table, as a matrix.

        Args:
            column: Its name; by default the table's last quantity.

        Returns:
            A table with a row for each release and a column for each target.

        Example:
            >>> prediction.transitions(2).matrix().shape
            (3, 3)
        """
        return self._table.matrix(column)

    def save(self, path: str | os.PathLike[str], *, matrix: bool = False, overwrite: bool = False) -> None:
        """Write the table.

        Args:
            path: The file, ending in .csv; in .json for all of `to_dict`; or in .gpkg for a GIS, with the sites as
                polygons and links as lines.
            matrix: Whether to write a site-to-site table as a matrix.
            overwrite: Whether to replace a file that is not an earlier output of the same kind.

        Example:
            >>> prediction.occupancy(5).save("occupancy.csv")
        """
        if str(path).lower().endswith(".json") and not matrix:
            super().save(path, overwrite=overwrite)
            return
        if str(path).lower().endswith(export.LAYERS) and not matrix:
            check_output(path, "map", overwrite=overwrite)
            crs = self._table.landscapes[0].user_crs
            export.write_geopackage(path, layers_of(self._table), crs=crs, tags=self._tags())
            return
        table = self.matrix().reset_index(allow_duplicates=True) if matrix else self.table
        export.write_csv(path, table, overwrite=overwrite)

    def plot(self, ax: Any = None) -> Any:
        """Draw the table.

        Args:
            ax: Matplotlib axes to draw in; by default a new figure.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = prediction.occupancy(5).plot()
        """
        from fem_diffusion.report.prediction_plots import plot_table

        return plot_table(self._table, ax)

    def plot_map(self, column: str | None = None, *, ax: Any = None) -> Any:
        """Draw the table on the map: a line for each of the stronger links, or a circle for each site.

        Args:
            column: What to show of a table with several numbers for each site, such as "emigration".
            ax: Matplotlib axes to draw in; by default a new figure.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = prediction.connectivity().plot_map()
        """
        from fem_diffusion.report.network_plots import plot_on_map

        return plot_on_map(self._table, column, ax)

    def _extra(self) -> dict[str, Any]:
        return super()._extra() | {name: table.to_dict("records") for name, table in self.related.items()}

    def _parts(self) -> list[Part]:
        table = self._table
        remarks = ["A change smaller than its numerical error cannot be told from none."] if table.is_change else []
        if table.is_change and len(table.keys) > _MOST_ROWS // 4:
            remarks.append("`summary` gives a few numbers for the whole population, and one map.")
        if len(table.keys) > _MOST_ROWS:
            remarks.append(f"These are the first {_MOST_ROWS} of {len(table.keys):,} rows. Save the table to see all.")
        body: list[Part] = [_shown_rows(table), Points("Meanings:", table.remarks)]
        for name, related in table.related.items():
            if name != "sites":
                body += [replace(_shown_rows(related), title=f"{related.title}:"), Points("Meanings:", related.remarks)]
        return self._framed(table.title, body, *remarks)


def _shown_rows(table: Table) -> Rows:
    """A small site-to-site table as a matrix, and any other as it is."""
    targets = table.keys["target"].nunique() if "target" in table.keys else 0
    if 0 < targets <= _MOST_COLUMNS and not len(table.draws) and not table.is_change:
        wide = table.matrix()
        rows = [[str(site), *(f"{value:.4f}" for value in row)] for site, row in wide.iterrows()]
        return Rows(["from \\ to", *wide.columns], rows, "<" + ">" * targets)
    cells = np.array(_cells(table.estimate[:_MOST_ROWS], table.draws[:, :_MOST_ROWS]), object)
    if len(table.quantities) > len(_WITH_INTERVALS):
        plain = ~np.isin(table.quantities, _WITH_INTERVALS)
        cells[:, plain] = np.array(_cells(table.estimate[:_MOST_ROWS], table.draws[:0]), object)[:, plain]
    keys = (
        table.keys.drop(columns="site")
        if set(table.keys["site"]) == {"all"} and table.keys.shape[1] > 1
        else table.keys
    )
    rows = [
        [figure(key) if isinstance(key, float) else str(key) for key in own]
        + list(cells[row])
        + [figure(table.error[row, -1], 1)] * table.is_change
        for row, own in enumerate(keys.head(_MOST_ROWS).itertuples(index=False))
    ]
    header = [*keys, *table.quantities, *["numerical error"] * table.is_change]
    return Rows(header, rows, ("<" * keys.shape[1]).ljust(len(header), ">"))


class PredictedMap(_Predicted):
    """Predicted amounts per m², in a layer for each time. With draws, it has 95% limits at each place.

    Example:
        >>> list(density.table)
        ['site', 'time', 'habitat', 'total']
    """

    def __init__(self, result: Map, setting: Setting, activity: float) -> None:
        super().__init__(result, setting, activity)
        self._map = result

    @property
    def table(self) -> pd.DataFrame:
        """Each layer's `total` in each habitat; with draws, also `total_lower` and `total_upper`."""
        result = self._map
        keys = {"site": [result.release.name], "time": result.times, "habitat": list(result.landscape.habitats)}
        table = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
        table["total"] = result.fields["estimate"].by_habitat().ravel()
        if len(result.draws):
            table["total_lower"], table["total_upper"] = np.quantile(result.draws, LIMITS, axis=0).reshape(2, -1)
        return table

    @property
    def estimates(self) -> Estimates:
        """The same totals as rows of `parameter, where, estimate, lower, upper`."""
        return self._rows(["total"], ["site", "time", "habitat"])

    @property
    def draws(self) -> pd.DataFrame | None:
        """The totals again for each `draw` of the parameters; None if there are none."""
        keys = self.table[["site", "time", "habitat"]]
        each = [keys.assign(total=draw.ravel()) for draw in self._map.draws]
        return pd.concat(each, keys=range(len(each)), names=["draw", "row"]) if each else None

    def at(self, points: Any) -> pd.DataFrame:
        """Read the map at points.

        Args:
            points: (x, y) in the sites' coordinate system, or a list of such pairs.

        Returns:
            A table with a row for each point and a column for each layer, per m². Off the map it is NaN.

        Example:
            >>> density.at([(250, 250), (400, 250)]).shape
            (2, 1)
        """
        try:
            xy = np.array(points, dtype=float, ndmin=2)
            xy = xy.reshape(len(xy), 2)
        except (TypeError, ValueError):
            raise InputError(f"The points are {points!r:.60}. Give (x, y), or a list of such pairs.") from None
        metres = to_metres(self._map.landscape, xy)
        return self._layers({part: field.at(metres) for part, field in self._map.fields.items()})

    def _layers(self, parts: dict[str, np.ndarray]) -> pd.DataFrame:
        return pd.concat(
            [pd.DataFrame(values, columns=self._map.names(part)) for part, values in parts.items()], axis=1
        )

    def save(self, path: str | os.PathLike[str], *, cell: float | None = None, overwrite: bool = False) -> None:
        """Write the map in the sites' coordinate system.

        Args:
            path: A GeoTIFF (.tif) gets the value at each cell's centre, and a GeoPackage (.gpkg) each triangle's mean.
            cell: A GeoTIFF's cell size in metres; by default about a thousandth of the longer side.
            overwrite: Whether to replace a file that is not an earlier output of the same kind.

        Example:
            >>> density.save("density.gpkg")
        """
        result = self._map
        landscape = self._map.landscape
        tags = self._tags() | {"units": result.measure, "release": result.release.name}
        suffix = export.check_name(path, export.RASTERS + export.LAYERS, "a map")
        check_output(path, "map", overwrite=overwrite)
        if suffix in export.RASTERS:
            grids = {part: result.grid(cell, part=part, user=True, cells=1000) for part in result.fields}
            bands = {
                name: band
                for part, grid in grids.items()
                for name, band in zip(result.names(part), grid.values, strict=True)
            }
            west, north, size, _ = grids["estimate"]
            export.write_geotiff(path, bands, west=west, north=north, cell=size, crs=landscape.user_crs, tags=tags)
            return
        if cell is not None:
            raise InputError(
                f"{path}: a GeoPackage holds triangles, not cells. Leave out the cell size, or write a .tif."
            )
        mesh = result.fields["estimate"].space.mesh
        table = self._layers({part: result.means(part) for part in result.fields})
        table.insert(0, "area_m2", mesh.areas)
        table.insert(0, "site", np.array([*landscape.sites, None], dtype=object)[mesh.site])
        table.insert(0, "habitat", np.array(list(landscape.habitats), dtype=object)[mesh.habitat])
        triangles = shapely.polygons(systems.move(mesh.points, landscape.crs, landscape.user_crs)[mesh.triangles])
        export.write_geopackage(path, {result.kind: (triangles, table)}, crs=landscape.user_crs, tags=tags)

    def plot(self, ax: Any = None) -> Any:
        """Draw up to six of the layers, or in `ax` the last.

        Args:
            ax: Matplotlib axes to draw in; by default a new figure.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = density.plot()
        """
        from fem_diffusion.report.prediction_plots import plot_map

        return plot_map(self._map, ax)

    def _parts(self) -> list[Part]:
        result = self._map
        names = list(result.landscape.habitats)
        parts = (result.fields["estimate"].by_habitat(), result.draws)
        cells = _cells(*(np.concatenate([part, part.sum(axis=-1, keepdims=True)], axis=-1) for part in parts))
        rows = [
            ["lifetime" if np.isinf(time) else figure(time), *row]
            for time, row in zip(result.times, cells, strict=True)
        ]
        return self._framed(
            f"{result.title} ({result.measure}), after a release at {result.release.name}",
            [
                Rows(
                    [f"{result.unit}s", *names, "all"], rows, ">" * (len(names) + 2), "The map's total in each habitat:"
                )
            ],
            "Save the map as .tif or .gpkg, or plot it, to see it whole.",
        )
