"""Pictures and plots, for the command and for notebooks."""

from dmvc_torch.viz.atoms import plot_atoms, plot_pairs
from dmvc_torch.viz.curves import plot_curves, plot_traces
from dmvc_torch.viz.disparity import disparity_picture, motion_picture, plot_posteriors
from dmvc_torch.viz.quadtree import quadtree_picture

__all__ = [
    "disparity_picture",
    "motion_picture",
    "plot_atoms",
    "plot_curves",
    "plot_pairs",
    "plot_posteriors",
    "plot_traces",
    "quadtree_picture",
]
