import pytest
import torch

from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.sideinfo.search import narrow_window


@pytest.mark.parametrize(("far", "columns", "kept"), [(90, 2, True), (480, 2, False), (480, 12, True)])
def test_a_far_shift_stays_in_the_range_if_its_blocks_are_worth_the_time(far, columns, kept):
    posterior = torch.zeros(1001, 6, 40)
    posterior[510, :, columns:] = posterior[500 + far, :, :columns] = 1
    low, high = narrow_window(Window(x=(-500, 500)), posterior).x
    assert 0 < low <= 10 <= high and (high >= far) == kept
