"""A picture with its figures, as a notebook shows them."""

import base64
import io
from collections.abc import Mapping
from html import escape

from dmvc_torch.media.pixels import Pixels, to_pillow

_WIDEST = 1280  # pixels; a notebook keeps all that it shows


def preview(pixels: Pixels) -> bytes:
    """Encode a picture as a PNG of limited size."""
    picture = to_pillow(pixels)
    picture.thumbnail((_WIDEST, _WIDEST))
    picture.save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def card(png: bytes | None, figures: Mapping[str, object]) -> str:
    """Format a picture and its figures as HTML. Figures that are None are left out."""
    picture = "" if png is None else f'<img alt="decoded" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    shown = {name: escape(str(value)) for name, value in figures.items() if value is not None}
    names = "".join(f"<th>{name}</th>" for name in shown)
    values = "".join(f"<td>{each}</td>" for each in shown.values())
    return f"<div>{picture}<table><tr>{names}</tr><tr>{values}</tr></table></div>"
