"""Where the benchmarks find their pictures. docs/data.md says where those are published."""

import itertools
from pathlib import Path

import av
import numpy as np
from PIL import Image

from dmvc_torch.media.frames import Frame, from_av
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.video import open_clip

# Target first, then its references, below the data folder.
SCENES = {
    "Teddy": ("test/stereo/teddy/im6.png", "test/stereo/teddy/im2.png"),
    "Motorcycle": ("test/stereo/motorcycle/im1.png", "test/stereo/motorcycle/im0.png"),
    "Cones": tuple(f"test/multiview/cones/im{view}.png" for view in (4, 2, 6)),
    "Barn1": tuple(f"test/multiview/barn1/im{view}.ppm" for view in (4, 2, 6)),
    "hall": ("test/omni/hall/down.png", "test/omni/hall/up.png"),
}
# Target, reference, and the target's place as seen from the reference, below test/omni.
PANORAMAS = {
    "hall": ("hall/down.png", "hall/up.png", (0, 0, -0.2)),
    "room": ("room/down.png", "room/up.png", (0, 0, -0.2)),
    "courtyard": ("courtyard/x0_y0.png", "courtyard/x4_y0.png", (-4, 0, 0)),
}
# Below test/video, with the size of a raw file. Every second frame gives the papers' 15 Hz.
CLIPS = {"Foreman": ("foreman_176x144.yuv", (176, 144)), "Carphone": ("carphone_qp10.mp4", None)}


def load(data: Path, scene: str, mode: str = "L") -> list[Image.Image]:
    return [Image.open(data / name).convert(mode) for name in SCENES[scene]]


def panorama_luma(file: Path) -> np.ndarray:
    return np.array(Image.open(file).convert("L").resize((256, 128), Image.LANCZOS))


def load_panoramas(data: Path, scene: str) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    """Luma at 256x128, and the pose."""
    target, reference, pose = PANORAMAS[scene]
    return panorama_luma(data / "test/omni" / target), panorama_luma(data / "test/omni" / reference), pose


def load_clip(data: Path, name: str, frames: int) -> np.ndarray:
    """Luma at 15 Hz, [frames, 1, H, W]."""
    file, size = CLIPS[name]
    with open_clip(data / "test/video" / file, size) as clip:
        return np.array([frame[0] for frame in itertools.islice(clip.frames, 0, 2 * frames, 2)])


def load_kitti(data: Path, side: str, frames: int, size: tuple[int, int] | None = (612, 184)) -> np.ndarray:
    """Luma, [frames, 1, H, W]."""
    pictures = map(Image.open, sorted((data / "test/stereo_video/kitti" / side).glob("*.png"))[:frames])
    return np.array([each.convert("L").resize(size or each.size, Image.LANCZOS) for each in pictures])[:, None]


def load_davis(data: Path, name: str, frames: int = 17) -> list[Frame]:
    """The planes that the JPEG files hold, with their chroma in 4:2:0."""
    with av.open(str(data / "test/video/davis" / name / "%05d.jpg")) as files:
        return [from_av(each.reformat(format="yuvj420p")) for each in files.decode(video=0)][:frames]


def load_views(folder: Path) -> list[np.ndarray]:
    """A folder's pictures in the order of their names, each [3, H, W]."""
    return [read_picture(path) for path in sorted([*folder.glob("*.png"), *folder.glob("*.jpg")])]


def instereo2k(data: Path) -> list[Path]:
    return sorted((data / "test/instereo2k").glob("0*"))
