import torch
from scenery import seeded

from dmvc_torch.sideinfo.candidates import Candidates, Region, Window
from dmvc_torch.sideinfo.posterior import Smoothness, neighbour_prior
from dmvc_torch.sideinfo.search import narrow_window
from dmvc_torch.transform.dct import dct

ALL = slice(0, 64)


def test_each_candidate_is_the_dct_of_the_shifted_reference_with_its_border_repeated():
    reference = torch.randn(2, 24, 32, generator=seeded())
    window = Window(x=(-11, 3), y=(-1, 2))
    found = Candidates(reference, Region(1, 1, 2, 3), window).coefficients(ALL)
    for number, (x, y) in enumerate(window.shifts(reference).long().tolist()):
        rows, columns = (torch.arange(8, 24) + y).clamp(0, 23), (torch.arange(8, 32) + x).clamp(0, 31)
        torch.testing.assert_close(found[:, :, number], dct(reference[:, rows][:, :, columns]))


def test_half_pixel_candidates_lie_between_the_pixels():
    def wave(shift):
        return (0.7 * (torch.arange(40.0) + shift)).sin().expand(1, 8, 40)

    found = Candidates(wave(0), Region(0, 2, 1, 1), Window(x=(-3, 3), fineness=2)).coefficients(ALL)
    torch.testing.assert_close(found[:, :, 0], dct(wave(-1.5)[..., 16:24]), atol=0.05, rtol=0)


def test_gradients_reach_the_reference():
    reference = torch.randn(1, 9, 12, generator=seeded(), dtype=torch.float64, requires_grad=True)
    window = Window(x=(-1, 1), y=(0, 1), fineness=2)
    assert torch.autograd.gradcheck(lambda r: Candidates(r, Region(0, 0, 1, 2), window, 3).coefficients(ALL), reference)


def test_a_block_without_evidence_takes_its_neighbours_shift():
    log_likelihood = torch.zeros(21, 5, 5)
    log_likelihood[14] = 3
    log_likelihood[:, 2, 2] = 0
    prior = neighbour_prior(log_likelihood, Window(x=(-10, 10)), Smoothness()).exp()
    torch.testing.assert_close(prior.sum(0), torch.ones(5, 5), atol=1e-3, rtol=0)
    assert prior[14, 2, 2] > 0.5


def test_the_range_covers_the_surfaces_and_not_the_stray_peaks():
    peaks = torch.randint(201, (20, 30), generator=seeded())
    peaks[:, :12], peaks[5:10, 14:20] = 70, 45
    posterior = torch.nn.functional.one_hot(peaks, 201).permute(2, 0, 1).float()
    assert narrow_window(Window(x=(-100, 100)), posterior) == Window(x=(-59, -26))
