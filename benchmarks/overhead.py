"""Bits that the progressive decoder asks for (parity, plain bits and CRCs) over what an ideal code would need."""

from data import SCENES, load, parser

from dmvc_torch import decode, encode

QUALITIES = (20, 40, 60, 80)


def main() -> None:
    data = parser(__doc__).parse_args().data
    print(f"{'quality':12}" + "".join(f"{quality:7}" for quality in QUALITIES) + "    all")
    for scene in SCENES:
        target, *references = load(data, scene)
        totals = []
        for quality in QUALITIES:
            steps: list = []
            decode(encode(target, quality=quality), references, on_step=steps.append)
            totals.append((sum(step.bits for step in steps), sum(step.ideal_bits for step in steps)))
        totals.append((sum(sent for sent, _ in totals), sum(ideal for _, ideal in totals)))
        print(f"{scene:12}" + "".join(f"{sent / ideal:7.3f}" for sent, ideal in totals), flush=True)


if __name__ == "__main__":
    main()
