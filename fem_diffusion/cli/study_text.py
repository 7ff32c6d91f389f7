"""What the command `check` prints of a study."""

from typing import Any

from fem_diffusion.text import blocks, bullets, columns, counted, figure, levels


def describe(found: dict[str, Any], picture: str | None) -> str:
    """`found` is what `Study.check` gives, and `picture` the file in which the map was drawn."""
    period = " from {} to {}".format(*found["period"]) if found["period"] else ""
    summary = (
        f"{_animals(found)}\n"
        f"{counted(found['sites'], 'site')}, {_effort(found)}{period}.\n"
        f"Models: {', '.join(found['models'])}. The starting mesh has {found['triangles']:,} triangles."
    )
    if "parts" in found:
        hint = "To see a part's map, add --part NAME --plot map.png."
    else:
        hint = f"The map is drawn in {picture}." if picture else "To see the map, add --plot map.png."
    notes = bullets("Notes:", [note for note in found["notes"] if note not in found["warnings"]])
    warnings = bullets("WARNINGS:", found["warnings"])
    return blocks(summary, _parts(found), _habitats(found), notes, warnings, f"No errors found. {hint}")


def _animals(found: dict[str, Any]) -> str:
    unmarked = f" {found['unmarked']:,} more were caught and not marked." if "unmarked" in found else ""
    if "batches" in found:
        return (
            f"{counted(found['released'], 'animal')} released in {counted(found['batches'], 'batch', 'batches')}, "
            f"{found['caught']:,} of them caught.{unmarked}"
        )
    return (
        f"{counted(found['individuals'], 'animal')}, {counted(found['captures'], 'capture')}: "
        f"{counted(found['recaptures'], 'recapture')}, {found['moves']:,} of them at another site; "
        f"{found['not_released']:,} not released.{unmarked}"
    )


def _effort(found: dict[str, Any]) -> str:
    searches = counted(found["searches"], "search", "searches")
    if "openings" not in found:
        return searches
    unit = "trap-" + found["time_unit"].replace(" ", "-")
    openings = f"{counted(found['openings'], 'opening')} of traps ({found['trap_days']:,g} {unit}s)"
    return f"{searches} and {openings}" if found["searches"] else openings


def _parts(found: dict[str, Any]) -> str:
    if "parts" not in found:
        return ""
    counts = ["individuals", "captures", "sites", "searches"]
    rows = [[row["part"], *(f"{row[key]:,}" for key in counts), levels(row["covariates"])] for row in found["parts"]]
    return columns(["part", "animals", *counts[1:], "covariates"], rows, "<>>>><")


def _habitats(found: dict[str, Any]) -> str:
    total = sum(found["habitats"].values())
    rows = [
        [name, figure(area / 1e4), f"{area / total:.1%}", "k = 1" if name == found["reference"] else ""]
        for name, area in found["habitats"].items()
    ]
    return columns(["habitat", "hectares", "share", "reference"], rows, "<>><")
