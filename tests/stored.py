"""The streams of golden/, with what each needs to decode. tests/codecs/test_golden.py says how they are named."""

from functools import partial
from pathlib import Path

from containers import unpack
from own_priors import Floored, Laplace, Wider, fine_tuned

from dmvc_torch import DecodeOptions, decode, decode_clip, load_prior

GOLDEN = Path(__file__).parent / "golden"
STREAMS = sorted(path.name for path in GOLDEN.glob("[135]-*.dmvc"))
CLIPS = sorted(path.name for path in GOLDEN.glob("2-*.dmvc"))
CALIBRATIONS = {"calibrated": "calib.txt", "fisheye": "fisheye.yml"}
POSE = "0.006,-0.014,0.104"
PRIORS = {
    "progressive-laplacian": lambda: "laplacian",
    "progressive-own": Laplace,
    "progressive-tuned": partial(fine_tuned, "stereo-1"),
    "pyramid-floored": lambda: load_prior(GOLDEN / "floored.pt", into=Floored()),
    "pyramid-tuned": partial(fine_tuned, "pyramid-1"),
    "pyramid-wider": Wider,
}


def prior_of(name):
    """A buffer takes the latest prior, so one that was released names that of its picture."""
    return PRIORS.get(name[2:].split(".")[0], lambda: "pyramid-1" if "pyramid-colour.buffer" in name else None)()


def decoder_of(name):
    """Return `decode` or `decode_clip` with the references and the options of a stored stream."""
    if "multiterminal" in name:
        return partial(decode_clip, references=[GOLDEN / "left.h264"] * ("alone" not in name))
    if name in CLIPS:
        options = DecodeOptions(oracle=GOLDEN / "clip.y4m" if "oracle" in name else None)
        references = [GOLDEN / "camera.y4m"] * ("camera" in name)
        return partial(decode_clip, references=references, prior=prior_of(name), options=options)
    stream = unpack((GOLDEN / name).read_bytes())
    panorama = "geometric" in name or "panorama" in name
    views = ["panorama-reference.png"] * (stream.form != "complete") if panorama else ["left.png", "right.png"]
    views = next(([f"left-{case}.png"] for case in ("half", "turned", "deep") if case in name), views)
    references = [GOLDEN / view for view in views[: len(stream.receipt.fingerprints) if stream.receipt else None]]
    return partial(
        decode,
        references=references[:1] if "joint" in name else references,
        prior=prior_of(name),
        calibration=next((GOLDEN / file for case, file in CALIBRATIONS.items() if case in name), None),
        pose=POSE if panorama and ("pyramid" in name or stream.form == "buffer") else None,
    )
