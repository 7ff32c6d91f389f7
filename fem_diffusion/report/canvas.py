"""The class of our figures. Importing this needs Matplotlib."""

import io

from matplotlib.figure import Figure

_SCREEN_DPI = 96
"""A browser's pixels to the inch. The picture has twice as many, to stay sharp on fine screens."""


class ShownFigure(Figure):
    """A figure that a notebook shows. A plain one shows only after pyplot has drawn something."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=2 * _SCREEN_DPI, bbox_inches="tight")
        png = picture.getvalue()
        width = int.from_bytes(png[16:20], "big")  # the first field of a PNG's header
        return png, {"width": width // 2}
