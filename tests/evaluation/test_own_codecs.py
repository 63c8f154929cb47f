"""`evaluate` with a caller's own functions, and with several priors."""

import json
import zlib

import pytest
import torch
from own_priors import Floored
from scenery import views

from dmvc_torch import DmvcError, bd_rate, decode_symbols, encode_symbols, evaluate, save_prior
from dmvc_torch.media.pixels import to_pillow

TARGET, LEFT = views(24, 32, (0, 0))


def encode(image, step):
    return encode_symbols((image / step).round().int())


def decode(stream, references, step):
    found = decode_symbols(stream, torch.distributions.Normal(references[0] / step, 0.02 / step + 0.2))
    return found.symbols * step, found.received


def test_own_functions_are_measured_by_their_received_bytes_beside_pyramid():
    found = evaluate(TARGET, [LEFT], codec=(encode, decode, [0.1, 0.05, 0.02]), qualities=[30, 80], anchors=False)
    assert list(found.curves) == ["mine", "dmvc pyramid"]
    assert found.curves["mine"][1].bytes == len(decode(encode(TARGET / 255, 0.05), [LEFT / 255], 0.05)[1])
    assert found.curves["mine"][1].psnr == pytest.approx(36.8, abs=0.5)  # that of uniform noise
    assert found.bd_rates == {"dmvc pyramid": bd_rate(found.curves["dmvc pyramid"], found.curves["mine"])}


def test_each_named_prior_has_its_curve():
    priors, settings = {"mine": Floored(), "shipped": None}, {"qualities": [30, 70], "anchors": False}
    found = evaluate(TARGET, [LEFT], prior=priors, **settings)
    assert (
        found.curves["shipped"] == evaluate(TARGET, [LEFT], **settings).curves["dmvc pyramid"] != found.curves["mine"]
    )
    assert list(found.bd_rates) == ["shipped"] and found.bd_rates["shipped"] > 0


def test_the_command_compares_priors(command, assert_refused):
    for name, pixels in (("a", TARGET), ("b", LEFT)):
        to_pillow(pixels.numpy()).save(f"{name}.png")
    save_prior(Floored(), "w.pt")
    line = "evaluate a.png --ref b.png --qualities 30,70 --no-anchors --prior own_priors:Floored --weights w.pt"
    found = json.loads(command(f"{line} --compare pyramid-1 --json --plot c.png")[1])
    assert list(found["curves"]) == ["own_priors:Floored with w.pt", "pyramid-1"] and found["bd_rates"]["pyramid-1"] > 0
    assert_refused(command, f"{line} --compare absent.pt", "absent.pt")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"codec": (encode,)}, "a codec is a name, or"),
        ({"codec": (encode, decode, [])}, "no settings"),
        ({"codec": {"JPEG": (encode, decode)}}, "another curve has the name JPEG"),
        ({"codec": (encode, decode), "together": True}, "cannot be scored together"),
        ({"codec": (lambda image, _: image, decode)}, "returned a Tensor, not bytes"),
        ({"codec": (encode, lambda *_: LEFT)}, "the picture and the bytes"),
        ({"codec": (encode, lambda stream, *_: (LEFT, zlib.compress(stream)))}, "not its rate"),
        ({"codec": (encode, lambda stream, *_: (LEFT[:, 1:], stream))}, "a picture of"),
        ({"prior": {}}, "no priors"),
    ],
)
def test_a_wrong_pair_of_functions_gets_one_line(options, cause):
    with pytest.raises(DmvcError, match=cause):
        evaluate(TARGET, [LEFT], qualities=[50], anchors=False, **options)


@pytest.mark.parametrize("curve", [[], [(0, 30), (1, 33)], [(1, float("nan"))], [1, 2], None])
def test_bd_rate_refuses_what_is_no_curve(curve):
    with pytest.raises(DmvcError, match="a curve is a list of points"):
        bd_rate([(1, 30), (2, 33)], curve)
