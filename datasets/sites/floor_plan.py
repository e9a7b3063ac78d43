"""A picture of a site, to lie under its maps."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cooploc.datasets.folders import StrPath
from cooploc.datasets.tables.text import read_bytes
from cooploc.models.arrays import Floats
from cooploc.models.errors import InputError
from cooploc.models.limits import LARGEST_LENGTH, SMALLEST_LENGTH

if TYPE_CHECKING:
    from PIL.Image import Image

MAX_BYTES = 100 << 20
# The longer side in pixels: of the picture to zoom into, and of the one in a still figure.
MAX_SIDE, PREVIEW_SIDE = 4000, 1000
FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF", "PPM")


@dataclass(frozen=True, eq=False)
class FloorPlan:
    OPACITY: ClassVar[float] = 0.6

    picture: "Image"
    corners: Floats  # (2, 2): x and y of the bottom left, and of the top right

    @property
    def stretch(self) -> float:
        """How much wider than it was drawn the extent makes the picture."""
        width, height = self.corners[1] - self.corners[0]
        return float(width / height * self.picture.height / self.picture.width)

    @cached_property
    def source(self) -> str:
        return _data_url(self.picture)

    @cached_property
    def preview(self) -> str:
        small = self.picture.copy()
        small.thumbnail((PREVIEW_SIDE, PREVIEW_SIDE))
        return _data_url(small)


def _data_url(picture: "Image") -> str:
    content = io.BytesIO()
    picture.save(content, "WEBP", quality=85, method=2)
    return f"data:image/webp;base64,{base64.b64encode(content.getvalue()).decode()}"


def read_extent(extent: str | Sequence[float]) -> Floats:
    """The corners of "left,right,bottom,top", or of those four numbers."""
    try:
        corners = np.array(extent.split(",") if isinstance(extent, str) else extent, float).reshape(2, 2).T
    except (TypeError, ValueError):
        corners = np.full((2, 2), np.nan)
    if not (np.abs(corners) <= LARGEST_LENGTH).all():
        raise InputError("the extent must be four numbers: the picture's left, right, bottom and top edges")
    return corners


def read_floor_plan(file: StrPath, corners: Floats) -> FloorPlan:
    """Only the pixels are kept. An extent that runs backwards mirrors the picture."""
    from PIL import Image, ImageOps

    if (np.ptp(corners, axis=0) < SMALLEST_LENGTH).any():
        raise InputError("the extent has no width or no height; its order is left, right, bottom, top")
    path = Path(file).expanduser()
    content = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        opened: Image.Image = Image.open(content, formats=FORMATS)
        if opened.mode.startswith("I"):  # 16 bits of grey, which converting would clip
            opened = Image.fromarray((np.asarray(opened) >> 8).astype(np.uint8))
        opened = (ImageOps.exif_transpose(opened) or opened).convert("RGBA")
    except Image.DecompressionBombError:
        raise InputError(f"{path.name}: the picture is too large; {MAX_SIDE} pixels a side will do") from None
    except (OSError, ValueError, SyntaxError):
        raise InputError(f"{path.name}: it cannot be read as a picture; export it as PNG or JPEG") from None
    opened.thumbnail((MAX_SIDE, MAX_SIDE))
    picture = Image.new("RGB", opened.size, "white")
    picture.paste(opened, mask=opened)
    for backwards, flip in zip(corners[0] > corners[1], (ImageOps.mirror, ImageOps.flip), strict=True):
        picture = flip(picture) if backwards else picture
    return FloorPlan(picture, np.sort(corners, axis=0))
