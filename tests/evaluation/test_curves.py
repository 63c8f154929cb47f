import math

import pytest

from dmvc_torch.evaluation.curves import Point, bd_psnr, bd_rate


def curve(log_rate, psnrs):
    return [Point(0, 0, math.exp(log_rate(each)), each) for each in psnrs]


def test_a_bent_curve_is_level_with_itself_at_other_points():
    """Straight lines between the points would be 5% apart."""
    coarse, fine = (curve(lambda psnr: psnr**2 / 100, each) for each in (range(25, 46, 5), range(25, 46)))
    assert abs(bd_rate(coarse, fine)) < 0.1 and abs(bd_psnr(coarse, fine)) < 0.01


def test_a_constant_factor_is_the_bd_rate_and_points_that_another_beats_do_not_count():
    anchor, test = (curve(lambda psnr, n=n: psnr / 5 + math.log(n), (30, 35, 40)) for n in (1, 0.8))
    assert bd_rate(anchor, [*test, test[1], Point(0, 0, 1e4, 40), Point(0, 0, 1e3, 31)]) == pytest.approx(-20)
    assert bd_psnr(anchor, test) == pytest.approx(-5 * math.log(0.8))
    assert bd_rate(anchor, test[:1]) is None and bd_psnr(anchor[:1], test) is None
