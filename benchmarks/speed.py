"""Time and memory, each beside a peer in the same run. Run it on an idle machine."""

import itertools
import math
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from clips import encoded, standard
from data import instereo2k, load, load_davis, load_panoramas, load_views
from measuring import DMVC, avif, in_turns, new_process, seconds
from PIL import Image
from tables import Rows

import dmvc_torch
from dmvc_torch.evaluation.anchors import hevc_full_colour
from dmvc_torch.ldpc import LDPCA
from dmvc_torch.media.pixels import to_pillow

QUALITY, QP, TENFOLD = 44, 32, (1, 2, 5)
PIECE, SAME_PSNR, CLIP_LENGTHS = (144, 176), {40: 32, 80: 20}, (9, 33)  # the second: x264's QP for a quality
LENGTH, CHECKS, WORDS, ITERATIONS, CROSSOVER = 6336, 3168, 64, 50, 0.11


def megapixel(data: Path) -> Rows:
    """`pyramid` on 1024x832 in colour. The large pair repeats it, so that the detail per pixel stays the same."""
    left, right = load_views(folder := instereo2k(data)[0])
    reference, encode = hevc_full_colour(left, QP)[1], partial(dmvc_torch.encode, right, quality=QUALITY)
    received = dmvc_torch.decode(buffer := encode(), [reference]).received
    works = {
        "AVIF at speed 6": avif(to_pillow(right)),
        "x265 at preset slow, with its decode": partial(hevc_full_colour, right, QP),
        "encoding": encode,
        "decoding": partial(dmvc_torch.decode, buffer, [reference]),
        "replaying": partial(dmvc_torch.decode, received, [reference]),
        "decoding both views `--together`": partial(
            dmvc_torch.decode_rig, [buffer, dmvc_torch.encode(left, quality=QUALITY)]
        ),
    }
    times = in_turns(*works.values())
    for row, taken in zip(works, times, strict=True):
        yield "megapixel", row, {"time": (1e3 * taken, "ms"), "in AVIF encodes": (taken / times[0], "number")}
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            (shared,) = in_turns(works["decoding"])
        finally:
            busy.kill()
    alone = times[[*works].index("decoding")]
    yield (
        "megapixel",
        "decoding beside a busy process",
        {"time": (1e3 * shared, "ms"), "over alone": (shared / alone, "number")},
    )
    with tempfile.TemporaryDirectory() as name:
        for size, repeats in (("one", 1), ("ten", TENFOLD)):
            to_pillow(np.tile(reference, repeats)).save(Path(name, f"{size}.bmp"))
            Path(name, f"{size}.dmvc").write_bytes(dmvc_torch.encode(np.tile(right, repeats), quality=QUALITY))
        saving = f"from PIL import Image; Image.open({str(folder / 'right.png')!r}).save('a.avif', quality=50, speed=6)"
        for row, (turns, *command) in {
            "saving the AVIF": (7, sys.executable, "-c", saving),
            "`dmvc encode`": (7, *DMVC, "encode", folder / "right.png", "-o", "a.dmvc", "--quality", QUALITY),
            "`dmvc decode`": (1, *DMVC, "decode", "one.dmvc", "--ref", "one.bmp", "-o", "1.bmp"),
            "the same with `--rate`": (1, *DMVC, "decode", "one.dmvc", "--rate", "--ref", "one.bmp", "-o", "1.bmp"),
            "that for ten times the pixels": (
                1,
                *DMVC,
                "decode",
                "ten.dmvc",
                "--rate",
                "--ref",
                "ten.bmp",
                "-o",
                "10.bmp",
            ),
        }.items():
            taken, peak = map(
                statistics.median, zip(*(new_process(*command, folder=name) for _ in range(turns)), strict=True)
            )
            yield "processes", row, {"time": (taken, "s"), "peak memory": (peak, "MB")}


def codecs(data: Path) -> Rows:
    """The luma of Teddy, and for `geometric` of the hall at 256x128, at quality 60."""
    teddy, hall = load(data, "Teddy"), load_panoramas(data, "hall")
    for codec in ("pyramid", "progressive", "em", "joint", "geometric"):
        target, reference, *pose = hall if codec == "geometric" else teddy
        encode = partial(dmvc_torch.encode, target, codec, 60, reference=reference if codec == "joint" else None)
        decode = partial(dmvc_torch.decode, encode(), [reference], pose=pose)
        unit, *times = in_turns(avif(teddy[0]), encode, decode, turns=1 if codec == "em" else 3)
        yield (
            "codecs-speed",
            f"`{codec}`",
            {"encoding": (times[0] / unit, "number"), "decoding": (times[1] / unit, "times")},
        )


def batch(data: Path) -> Rows:
    """16 grey pieces of four scenes, as one batch and one by one."""
    pairs, (height, width) = [], PIECE
    for scene in ("Teddy", "Motorcycle", "Cones", "Barn1"):
        views = [np.array(each) for each in load(data, scene)[:2]]
        y, x = (side // 2 for side in views[0].shape)
        corners = itertools.product((y - height, y), (x - width, x))
        pairs += [[view[top : top + height, left : left + width] for view in views] for top, left in corners]
    streams, references, found = [dmvc_torch.encode(pair[0]) for pair in pairs], [pair[1:] for pair in pairs], {}
    alone, together = in_turns(
        lambda: found.update(alone=[*map(dmvc_torch.decode, streams, references)]),
        lambda: found.update(together=dmvc_torch.decode_batch(streams, references)),
    )
    apart = sum(int((a.image != b.image).sum()) for a, b in zip(*found.values(), strict=True))
    cells = {"one by one": (alone, "s"), "as a batch": (together, "s"), "times faster": (alone / together, "number")}
    yield "batch", "`pyramid`", cells | {"values that differ": (apart, "count")}


def video(data: Path) -> Rows:
    """`pyramid` on DAVIS's dog in colour. The longer clip plays to and fro."""
    frames = load_davis(data, "dog")
    dmvc_torch.decode_clip(encoded([[each[0][:, :8, :8]] for each in frames[:2]]))  # which loads Numba
    for (quality, qp), (label, engine) in itertools.product(
        SAME_PSNR.items(), (("Numba", "auto"), ("numpy", "tensor"))
    ):
        peers = [partial(standard, frames, "x264", preset, qp) for preset in ("medium", "ultrafast")]
        with mock.patch.dict(os.environ, DMVC_ENGINE=engine):
            own, medium, fastest = in_turns(partial(encoded, frames, quality=quality), *peers)
        cells = {"a frame": (1e3 * own / len(frames), "ms"), "times as fast as x264 at medium": (medium / own, "times")}
        yield "clip-encoding", f"quality {quality}, {label}", cells | {"as at ultrafast": (fastest / own, "number")}
    unit = in_turns(avif(Image.open(data / "test/video/davis/dog/00000.jpg")))[0]
    for count in CLIP_LENGTHS:
        with tempfile.TemporaryDirectory() as folder:
            played = itertools.islice(itertools.cycle(frames + frames[-2:0:-1]), count)
            Path(folder, "clip.yuv").write_bytes(b"".join(plane.tobytes() for frame in played for plane in frame))
            lines = "encode clip.yuv --size 854x480 --quality 40 -o buffer", "decode buffer -o out.yuv --rate"
            (_, encoding), (taken, decoding) = (new_process(*DMVC, *line.split(), folder=folder) for line in lines)
        cells = {"encoding": (encoding, "MB"), "decoding": (decoding, "MB"), "decoding a frame": (taken / count, "s")}
        yield "clip-decoding", f"{count} frames", cells | {"in AVIF encodes": (taken / count / unit, "times")}


def propagation(_: Path) -> Rows:
    """All decoders get one graph, and words with more noise than it corrects, so that none stops early."""
    import scipy.sparse
    from ldpc import BpDecoder
    from sionna.phy.fec.ldpc import LDPCBPDecoder

    code = LDPCA(LENGTH, degrees={3: 1.0})
    rows, columns = code.parity_check(CHECKS).indices().numpy()
    matrix = scipy.sparse.csr_matrix((np.ones(len(rows), np.uint8), (rows, columns)), shape=(CHECKS, LENGTH))
    errors = (torch.rand(WORDS, LENGTH, generator=torch.Generator().manual_seed(0)) < CROSSOVER).to(torch.uint8)
    syndromes = code.syndrome(code.encode(errors)[:, :CHECKS]).numpy()
    llr, times = (1 - 2.0 * errors) * math.log(1 / CROSSOVER - 1), {}  # Sionna decodes codewords, so the word is 0
    with torch.no_grad():
        for (label, engine), schedule in itertools.product(
            (("compiled", "auto"), ("tensor code", "tensor")), ("flooding", "layered")
        ):
            work = partial(code.decode, llr, torch.zeros(WORDS, CHECKS), ITERATIONS, schedule=schedule)
            with mock.patch.dict(os.environ, DMVC_ENGINE=engine):
                times[f"dmvc-torch, {label}, {schedule}"] = in_turns(work, turns=5)[0]
        sionna = (
            LDPCBPDecoder(matrix, cn_update=rule, num_iter=ITERATIONS, hard_out=False)
            for rule in ("boxplus", "boxplus-phi")
        )
        times["Sionna, its faster exact rule"] = min(in_turns(*(partial(each, -llr) for each in sionna), turns=1))
    for rule in ("product_sum", "minimum_sum"):
        peer = BpDecoder(
            matrix, error_rate=CROSSOVER, max_iter=ITERATIONS, bp_method=rule, input_vector_type="syndrome"
        )
        times[f"`ldpc`, `{rule}`, one thread"] = seconds(lambda peer=peer: [*map(peer.decode, syndromes)])
        assert peer.iter == ITERATIONS
    for row, taken in times.items():
        rate, first = matrix.nnz * WORDS * ITERATIONS / taken / 1e6, next(iter(times.values()))
        yield (
            "propagation",
            row,
            {"million edge updates a second": (rate, "count"), "the first over it": (taken / first, "times")},
        )


PARTS = megapixel, codecs, batch, video, propagation
