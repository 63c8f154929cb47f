"""`pyramid` in the field, in real bytes: references as they are mounted, and learning from the cameras' own files."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from data import instereo2k, load_views
from PIL import Image
from tables import Rows

import dmvc_torch
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import from_pillow, to_pillow

LEARNED_FROM = 14  # of KITTI's 20 pairs
MOUNTS = {
    "upside down": lambda view: view.rotate(180),
    "in portrait": lambda view: view.rotate(90, expand=True),
    "half the width": lambda view: view.resize((view.width // 2, view.height), Image.LANCZOS),
    "grey": lambda view: view.convert("L"),
}


def useless(view: np.ndarray, other: np.ndarray) -> dict[str, np.ndarray]:
    squares = 255 * (np.indices(view.shape[1:]) // 8).sum(0) % 510
    return {
        "mirrored": view[:, :, ::-1].copy(),
        "another scene": other,
        "a checkerboard": squares[None].astype(np.uint8),
    }


def mounts(data: Path) -> Rows:
    """The share of an upright reference's saving that is left, and what a useless one costs, at the default quality."""
    books = [
        Image.open(data / f"train/stereo/books/view{view}.png").resize((160, 120), Image.LANCZOS) for view in (1, 5)
    ]
    teddy = [read_picture(data / f"test/stereo/teddy/im{view}.png") for view in (2, 6)]
    pairs = {
        "Books, at 160x120": [from_pillow(each, "").samples for each in books],
        "Teddy": teddy,
        "000600": load_views(instereo2k(data)[2]),
    }
    for name, (left, right) in pairs.items():
        file = dmvc_torch.encode(right)
        alone, upright = (len(dmvc_torch.decode(file, each).received) for each in ([], [left]))
        for row, mounted in MOUNTS.items():
            size = len(dmvc_torch.decode(file, [from_pillow(mounted(to_pillow(left)), "").samples]).received)
            yield "mounts", row, {name: ((alone - size) / (alone - upright), "share")}
        for row, reference in useless(left, read_picture(data / "test/unrectified/fountain/0005.png")).items():
            size = len(dmvc_torch.decode(file, [reference]).received)
            yield "useless", row, {name: (100 * size / alone - 100, "percent")}


def learning(data: Path) -> Rows:
    """`train_prior` with its defaults on one thread, with the references that its decoder will have."""
    torch.set_num_threads(1)
    paths = {side: sorted(data.glob(f"test/stereo_video/kitti/{side}/*")) for side in ("left", "right")}
    files = {side: [*map(dmvc_torch.encode, each)] for side, each in paths.items()}
    later = [*zip(*files.values(), paths["left"], strict=True)][LEARNED_FROM:]
    ways = {
        "both cameras together": lambda own: [n for pair in later for n in dmvc_torch.decode_rig(pair[:2], prior=own)],
        "right, from the left picture": lambda own: [dmvc_torch.decode(n, [left], prior=own) for _, n, left in later],
    }
    for way, decoded in ways.items():
        with tempfile.TemporaryDirectory() as folder:
            for side, own in files.items():
                Path(folder, side).mkdir()
                for number, (file, picture) in enumerate(zip(own[:LEARNED_FROM], paths[side], strict=False)):
                    if side == "left" and "picture" in way:
                        shutil.copy(picture, Path(folder, side, f"{number}{picture.suffix}"))
                    else:
                        Path(folder, side, f"{number}.dmvc").write_bytes(file)
            prior, start = dmvc_torch.load_prior(), time.process_time()
            dmvc_torch.train_prior(prior, folder)
            taken = time.process_time() - start
        before, after = (sum(len(each.received) for each in decoded(own)) for own in (None, prior))
        yield "field", way, {"time of one core": (taken, "s"), "bytes": (100 * after / before - 100, "percent")}


PARTS = mounts, learning
