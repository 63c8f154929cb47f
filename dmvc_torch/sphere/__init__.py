"""Pictures on the sphere, geometric atoms, matching pursuit, and the geometry and energy of two views."""

from dmvc_torch.sphere.atoms import Atoms
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.energy import Energy, Pairs, Weights, stereo_energy
from dmvc_torch.sphere.epipolar import Pose, epipolar_distance, jacobian, shape_coherence
from dmvc_torch.sphere.grid import area_weights, directions, resize, sample
from dmvc_torch.sphere.pursuit import Expansion, matching_pursuit
from dmvc_torch.sphere.stereo import stereo_pursuit

__all__ = [
    "Atoms",
    "Dictionary",
    "Energy",
    "Expansion",
    "Pairs",
    "Pose",
    "Weights",
    "area_weights",
    "directions",
    "epipolar_distance",
    "jacobian",
    "matching_pursuit",
    "resize",
    "sample",
    "shape_coherence",
    "stereo_energy",
    "stereo_pursuit",
]
