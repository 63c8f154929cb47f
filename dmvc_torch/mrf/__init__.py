"""Markov random fields on grids: stereo, motion, and their fusion (Yang et al. 2007). Pictures are in 0..255."""

from dmvc_torch.mrf.costs import dissimilarity
from dmvc_torch.mrf.energy import PAPER, Energy, Robust
from dmvc_torch.mrf.fields import Disparity, Motion, motion, stereo
from dmvc_torch.mrf.fusion import fuse_motion, rigid_motion
from dmvc_torch.mrf.propagation import propagate
from dmvc_torch.mrf.rig import Rig
from dmvc_torch.mrf.segments import segments

__all__ = [
    "PAPER",
    "Disparity",
    "Energy",
    "Motion",
    "Rig",
    "Robust",
    "dissimilarity",
    "fuse_motion",
    "motion",
    "propagate",
    "rigid_motion",
    "segments",
    "stereo",
]
