"""Triangle in a process of its own, where a crash or a hang harms nothing.

This file is run as a script, and imports neither the package nor NumPy, so that it starts at once. It reads one
pickled job from standard input and writes the pickled mesh to standard output.
"""

import contextlib
import importlib
import os
import pickle
import sys
from array import array
from itertools import chain
from typing import Any

NOT_IMPORTED = 70
"""The exit status if meshpy could not be imported, which is no fault of the map."""


def _limit(seconds: int, memory: int) -> None:
    """Cap processor time, memory and core dumps, where the system allows it."""
    if sys.platform == "win32":
        return
    import resource

    for kind, most in ((resource.RLIMIT_CPU, seconds), (resource.RLIMIT_AS, memory), (resource.RLIMIT_CORE, 0)):
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(kind, (most, most))


def _mesh(job: dict[str, Any]) -> tuple[bytes, bytes, bytes]:
    """The points, the triangles, and the region of each triangle."""
    from meshpy import triangle

    outline = triangle.MeshInfo()
    mesh = triangle.MeshInfo()
    outline.set_points(job["points"])
    outline.set_facets(job["segments"])
    outline.set_holes(job["holes"])
    outline.regions.resize(len(job["regions"]))
    for index, region in enumerate(job["regions"]):
        outline.regions[index] = region
    # triangle.build has no way to pass the switch that caps the number of added points.
    triangle.internals.triangulate(job["switches"], outline, mesh, triangle.MeshInfo(), None)
    return (
        array("d", chain.from_iterable(mesh.points)).tobytes(),
        array("q", chain.from_iterable(mesh.elements)).tobytes(),
        array("d", mesh.element_attributes if len(mesh.elements) else ()).tobytes(),
    )


def main() -> None:
    """Do one job."""
    job = pickle.load(sys.stdin.buffer)
    sys.path.append(job["libraries"])  # the parent may have found meshpy through a path that it added itself
    try:
        importlib.import_module("meshpy.triangle")
    except (ImportError, OSError) as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
        sys.exit(NOT_IMPORTED)
    _limit(job["seconds"], job["memory"])
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # Triangle prints its complaints on standard output.
        pickle.dump(_mesh(job), answer)


if __name__ == "__main__":
    main()
