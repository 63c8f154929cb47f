"""Run notebooks and store their outputs, with every picture as a small JPEG: python notebooks/refresh.py [FILE...]"""

import base64
import io
import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDEST, LARGE, SCALE = 900, 600, 0.75  # pixels; a picture wider than LARGE is scaled


def as_jpeg(png: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.thumbnail((min(WIDEST, SCALE * picture.width) if picture.width > LARGE else WIDEST, WIDEST))
    picture.save(file := io.BytesIO(), "JPEG", quality=60, optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def shrink(data: dict[str, str]) -> None:
    png = data.pop("image/png", None)
    if "text/html" in data:
        data["text/html"] = re.sub(r'png;base64,([^"]*)', lambda m: f"jpeg;base64,{as_jpeg(m[1])}", data["text/html"])
    elif png is not None:
        data["image/jpeg"] = as_jpeg(png)


for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook, start = nbformat.read(path, 4), time.perf_counter()
    NotebookClient(notebook, record_timing=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            shrink(output.get("data", {}))
    nbformat.write(notebook, path)
    print(f"{path}: {time.perf_counter() - start:.0f} s, {path.stat().st_size // 1000} kB")
