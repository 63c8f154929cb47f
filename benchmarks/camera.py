"""The camera's file in `pyramid`: its size and its time, and the ways to decode less than all of it."""

import os
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from data import instereo2k, load_views
from measuring import avif, in_turns
from tables import Rows

import dmvc_torch
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.evaluation.anchors import hevc_full_colour
from dmvc_torch.evaluation.curves import psnr
from dmvc_torch.link.served import ServedStream
from dmvc_torch.media.pixels import to_pillow

QUALITY, QP, TURNS = 44, 32, 9
SCALES, SHARES, TARGETS = (2, 4, 8, 16), (0.25, 0.5, 0.75), (32, 36, 40)


def pairs(data: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each right view, and the left one as x265 decoded it."""
    views = {each.name: load_views(each) for each in instereo2k(data)}
    return {name: (right, hevc_full_colour(left, QP)[1]) for name, (left, right) in views.items()}


def requests_for(buffer: bytes, references: list) -> list:
    """Record what one decoder asks over a link."""
    with mock.patch.object(ServedStream, "reply", autospec=True, side_effect=ServedStream.reply) as spy:
        with dmvc_torch.serve({"view": buffer}) as camera:
            dmvc_torch.decode(camera.urls["view"], references)
        return [each.args[1] for each in spy.call_args_list]


def answering(encode: Callable[[], bytes], requests: list) -> None:
    served = ServedStream(encode(), CODECS)
    for each in requests:
        served.reply(each)


def file(data: Path) -> Rows:
    found: dict[str, dict[str, tuple[float, str]]] = {}
    for name, (view, reference) in pairs(data).items():
        buffer = (encode := partial(dmvc_torch.encode, view, quality=QUALITY))()
        cells = {
            "bytes, over those received with no reference": (
                len(buffer) / len(dmvc_torch.decode(buffer).received),
                "ratio",
            )
        }
        works = avif(to_pillow(view)), encode, partial(answering, encode, requests_for(buffer, [reference]))
        for label, engine in (("numpy", "tensor"), ("Numba", "auto")):
            with mock.patch.dict(os.environ, DMVC_ENGINE=engine):
                unit, *times = in_turns(*works, turns=TURNS)
            for work, taken in zip(("encoding", "and answering a decoder"), times, strict=True):
                cells[f"{work}, {label}: times as fast as AVIF"] = unit / taken, "times"
        for row, cell in cells.items():
            found.setdefault(row, {})[name] = cell
    for row, cells in found.items():
        values, units = zip(*cells.values(), strict=True)
        yield "camera-file", row, cells | {"mean": (statistics.mean(values), units[0])}


def parts(data: Path) -> Rows:
    """Means over the six views. A smaller picture is compared with the original's means of squares."""
    found: dict[str, list[tuple[float, float, float]]] = {}
    for view, reference in pairs(data).values():
        decode = partial(dmvc_torch.decode, buffer := dmvc_torch.encode(view, quality=QUALITY), [reference])
        whole = len(decode().received)
        ways = {"all of it, with its rate": {}, "`--no-rate`": {"rate": False}}
        ways |= {f"`--scale {each}`": {"scale": each} for each in SCALES}
        ways |= {f"`--max-bytes`, at {each:.0%}": {"max_bytes": int(each * whole)} for each in SHARES}
        unit, *_, plain = times = in_turns(
            *(partial(decode, **each) for each in ways.values()), partial(dmvc_torch.decode_plain, buffer), turns=1
        )
        for (row, way), taken in zip(ways.items(), times, strict=False):
            result, original = decode(**way), np.array(to_pillow(view).reduce(way.get("scale", 1))).transpose(2, 0, 1)
            found.setdefault(row, []).append(
                (taken / unit, len(result.received) / whole, psnr(original, result.image.numpy()))
            )
        shown = dmvc_torch.decode_plain(buffer).transpose(2, 0, 1)
        found.setdefault("`--plain`", []).append((plain / unit, len(buffer) / whole, psnr(view, shown)))
    for row, own in found.items():
        taken, size, quality = map(float, np.mean(own, 0))
        yield "camera-parts", row, {"time": (taken, "number"), "bytes": (size, "number"), "PSNR": (quality, "dB")}


def target(data: Path) -> Rows:
    """How far above `--psnr` the pictures of the six views lie."""
    views = pairs(data).values()
    for wanted in TARGETS:
        above: dict[str, list[float]] = {"plain": [], "restored": [], "with the left view": []}
        for view, reference in views:
            buffer = dmvc_torch.encode(view, psnr=wanted)
            pictures = [dmvc_torch.decode(buffer, each, rate=False).image.numpy() for each in ([], [reference])]
            for own, shown in zip(
                above.values(), [dmvc_torch.decode_plain(buffer).transpose(2, 0, 1), *pictures], strict=True
            ):
                own.append(psnr(view, shown) - wanted)
        cells = {
            f"{name}, {label}": (how(own), "gain")
            for name, own in above.items()
            for label, how in (("least", min), ("mean", statistics.mean))
        }
        yield "camera-psnr", f"`--psnr {wanted}`", cells


PARTS = file, parts, target
