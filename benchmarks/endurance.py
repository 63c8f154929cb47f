"""The memory of one process over 500 decodes of different pieces of the scenes, alone and in batches."""

import random

import psutil
from data import SCENES, load, parser

import dmvc_torch

DECODES, AT_ONCE = 500, 5


def main() -> None:
    data, rng = parser(__doc__).parse_args().data, random.Random(0)
    scenes = [load(data, scene, "RGB")[:2] for scene in SCENES]
    for done in range(0, DECODES, AT_ONCE):
        width, height, gray = rng.choice((48, 64, 80)), rng.choice((32, 48)), rng.random() < 0.7
        corners = [(rng.choice(scenes), rng.randrange(300), rng.randrange(300)) for _ in range(AT_ONCE)]
        pairs = [[view.crop((x, y, x + width, y + height)) for view in views] for views, x, y in corners]
        streams = [dmvc_torch.encode(target, gray=gray) for target, _ in pairs]
        dmvc_torch.decode(streams[0], pairs[0][1:])
        assert all(each.requests for each in dmvc_torch.decode_batch(streams[1:], [pair[1:] for pair in pairs[1:]]))
        if (done + AT_ONCE) % 50 == 0:
            print(f"{done + AT_ONCE} decodes: {psutil.Process().memory_info().rss / 2**20:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
