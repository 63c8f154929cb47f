"""Pictures and plots, for the command and for notebooks."""

from dmvc_torch.viz.atoms import plot_atoms, plot_pairs
from dmvc_torch.viz.bits import plot_bits
from dmvc_torch.viz.curves import plot_curves, plot_traces
from dmvc_torch.viz.disparity import disparity_picture, motion_picture, plot_disparity, plot_motion, plot_posteriors
from dmvc_torch.viz.figures import plot_pictures
from dmvc_torch.viz.quadtree import plot_quadtree, quadtree_picture

__all__ = [
    "disparity_picture",
    "motion_picture",
    "plot_atoms",
    "plot_bits",
    "plot_curves",
    "plot_disparity",
    "plot_motion",
    "plot_pairs",
    "plot_pictures",
    "plot_posteriors",
    "plot_quadtree",
    "plot_traces",
    "quadtree_picture",
]
