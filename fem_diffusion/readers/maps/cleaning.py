"""From overlapping polygons to a clean mosaic, with a note for every repair."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import shapely

from fem_diffusion.errors import listing
from fem_diffusion.geometry import planar, repairs
from fem_diffusion.geometry.generalise import Generaliser
from fem_diffusion.geometry.mosaic import BARRIER, UNMAPPED, Mosaic, overlay
from fem_diffusion.geometry.planar import Floats, Ints, Shapes
from fem_diffusion.readers.maps.placing import metres, square_metres
from fem_diffusion.text import counted


@dataclass(eq=False)
class Cleaner:
    """The steps of cleaning one map."""

    name: str
    habitats: Sequence[str]
    """By label."""
    sites: Shapes
    snap: float
    width: float
    """Of the widest gap or sliver that is repaired."""
    notes: list[str]
    flaws: list[Shapes] = field(default_factory=list)
    """The thin overlaps, gaps and slivers found so far."""

    def overlay(self, shapes: Shapes, labels: Ints, rule: str) -> Mosaic:
        """Lay the polygons over each other, the first on top. `rule` says in words how they were ordered."""
        laid = overlay(shapes, labels, self.sites, self.snap, self.name)
        self.flaws.append(laid.contested[repairs.narrower(laid.contested, self.width)])
        if laid.snapped:
            self.notes.append(
                f"{self.name}: joined boundaries that lay within {metres(self.snap)} of each other, "
                f"which moved {square_metres(laid.snapped)}."
            )
        taken = [
            f"{self._title(winner)} took {square_metres(area)} from {self._title(loser)}"
            for (winner, loser), area in sorted(laid.overlaps.items(), key=lambda item: -item[1])
            if loser != UNMAPPED
        ]
        if taken:
            self.notes.append(f"{self.name}: where polygons overlap, {listing(taken)}. {rule}")
        return laid.mosaic

    def close_gaps(self, mosaic: Mosaic) -> Mosaic:
        """Fill the unmapped cracks narrower than `width`."""
        width = self.width
        gaps = repairs.find_gaps(mosaic, width, self.snap) if width > self.snap else planar.as_array([])
        self.flaws.append(gaps)
        if not len(gaps):
            return mosaic
        closed = repairs.close_gaps(mosaic, gaps, self.sites, width, self.snap)
        self.notes.append(
            f"{self.name}: closed {counted(len(gaps), 'gap')} narrower than {metres(width)}, of "
            f"{square_metres(shapely.area(gaps).sum())} in all{self._changes(mosaic, closed)}. "
            "To keep them, lower 'sliver'."
        )
        return closed

    def dissolve_slivers(self, mosaic: Mosaic, cell: float) -> Mosaic:
        """Give thin strips to their neighbours, and with them the stairs that a raster leaves along a site."""
        width = self.width
        across = float(np.sqrt(np.median(shapely.area(self.sites))))
        fringe = min(1.5 * cell, across / 8) if width and cell < across else 0
        result = mosaic
        areas = np.empty(0)
        for _ in range(3):
            result, absorbed = repairs.absorb(result, repairs.find_slivers(result, width, fringe))
            areas = np.append(areas, shapely.area(absorbed))
            self.flaws.append(absorbed)
            if not len(absorbed):
                break
        if len(areas):
            along = f" (along a site's outline, {metres(fringe)})" if fringe > width else ""
            self.notes.append(
                f"{self.name}: gave {counted(len(areas), 'sliver')} narrower than {metres(width)}{along}, of "
                f"{square_metres(areas.sum())} in all, to the habitats beside them{self._changes(mosaic, result)}. "
                "To keep them, set sliver = 0."
            )
        return result

    def weld(self, mosaic: Mosaic) -> Mosaic:
        """Remove the stubs that the repairs have left, each of which would cost a hundred triangles."""
        flaws = np.concatenate(self.flaws)
        if not len(flaws):
            return mosaic
        points = shapely.points(mosaic.graph[0])
        reach = 1.5 * self.width
        near = shapely.STRtree(points).query(flaws, predicate="dwithin", distance=reach)[1]
        welded = repairs.weld(mosaic, np.isin(np.arange(len(points)), near), self.sites, reach, self.snap)
        if welded is mosaic:
            return mosaic
        self.notes.append(
            f"{self.name}: beside those repairs, joined vertices that lay within {metres(reach)} of each "
            f"other{self._changes(mosaic, welded)}."
        )
        return repairs.absorb(welded, repairs.find_slivers(welded, 10 * self.snap, 0))[0].straightened(self.sites)

    def generalise(self, mosaic: Mosaic, *, cell: float, simplify: float | None, min_area: float | None) -> Mosaic:
        """Drop specks and simplify: to `min_area` and `simplify` where they are set, else as the map needs."""
        work = Generaliser(mosaic, self.sites)
        if min_area:
            work.drop_specks(lambda places: np.full(len(places), min_area))
        if simplify:
            work.simplify_evenly(simplify)
        elif simplify is None:
            work.simplify_as_needed(
                snap=self.snap, cell=cell, tidy=self.width if any(map(len, self.flaws)) else 0, specks=min_area is None
            )
        if work.specks:
            self.notes.append(
                f"{self.name}: gave {counted(len(work.specks), 'speck')} of up to {square_metres(max(work.specks))}, "
                f"{square_metres(sum(work.specks))} in all, to the habitats beside them"
                f"{self._changes(mosaic, work.mosaic)}. To keep them, set min_area = 0."
            )
        if work.removed:
            near, far = (metres(max(bound, self.snap / 10)) for bound in (work.near, work.far))
            self.notes.append(
                f"{self.name}: simplified the boundaries from {len(mosaic.graph[0]):,} to "
                f"{len(work.mosaic.graph[0]):,} vertices, which changed no area. They moved by at most {near}"
                f"{'' if near == far else f' beside the sites, and {far} at 1 km from them'}. "
                "To choose the tolerance, set 'simplify'; 0 keeps every vertex."
            )
        return work.mosaic

    def _title(self, label: int) -> str:
        return "a barrier" if label == BARRIER else f"'{self.habitats[label]}'"

    def _changes(self, before: Mosaic, after: Mosaic) -> str:
        """What each habitat gained or lost, the largest share first, in brackets."""
        old: Floats = before.totals(len(self.habitats))
        change = after.totals(len(self.habitats)) - old
        share = change / np.maximum(old, 1e-300)
        changes = [
            f"{self.habitats[label]} {'+' if change[label] > 0 else '-'}{square_metres(abs(change[label]))}"
            + (f" or {abs(share[label]):.1%}" if abs(share[label]) >= 0.0005 else "")
            for label in np.argsort(-np.abs(share), kind="stable")
            if abs(change[label]) > 1e-3
        ]
        return f" ({'; '.join(changes[:12])}{'; ...' if len(changes) > 12 else ''})" if changes else ""


def sliver_width(shapes: Shapes) -> float:
    """The default for `sliver`: a metre, or less on a map under 2 km across."""
    return float(f"{min(1.0, planar.span(shapes) / 2000):.1g}")
