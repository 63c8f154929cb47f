import threading

import pytest
import torch
from scenery import psnr, views

from dmvc_torch import decode, encode, parallel

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def two_threads():
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)


def test_pieces_run_side_by_side_with_one_of_torchs_threads_each():
    both = threading.Barrier(2, timeout=60)

    def piece(number):
        both.wait()
        return number, torch.get_num_threads(), parallel.threads(), torch.is_grad_enabled()

    with parallel.in_pieces(CPU):
        assert parallel.each(piece, range(4)) == [(n, 1, 1, False) for n in range(4)]
        with parallel.whole():
            assert torch.get_num_threads() == 2


def test_an_error_in_a_piece_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), parallel.in_pieces(CPU):
        parallel.each(lambda number: 1 / number, [3, 2, 1, 0])


def test_a_picture_in_pieces_replays_on_one_thread():
    target, reference = views(264, 272, (3, 0))
    live = decode(encode(target, quality=20), [reference])
    torch.set_num_threads(1)
    assert psnr(live.image, decode(live.received, [reference]).image) > 70
    torch.set_num_threads(2)
