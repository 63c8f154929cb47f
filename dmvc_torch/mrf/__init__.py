"""Markov random fields on grids: stereo, motion, their fusion, and quadtrees of vectors. Pictures are in 0..255."""

from dmvc_torch.mrf.compensation import compensate
from dmvc_torch.mrf.costs import dissimilarity
from dmvc_torch.mrf.energy import PAPER, Energy, Robust
from dmvc_torch.mrf.fields import Disparity, Motion, motion, stereo
from dmvc_torch.mrf.fusion import fuse_motion, rigid_motion
from dmvc_torch.mrf.propagation import propagate
from dmvc_torch.mrf.quadtree import Quadtree
from dmvc_torch.mrf.rig import Rig
from dmvc_torch.mrf.segments import segments

__all__ = [
    "PAPER",
    "Disparity",
    "Energy",
    "Motion",
    "Quadtree",
    "Rig",
    "Robust",
    "compensate",
    "dissimilarity",
    "fuse_motion",
    "motion",
    "propagate",
    "rigid_motion",
    "segments",
    "stereo",
]
