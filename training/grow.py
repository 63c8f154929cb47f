"""Grow a checkpoint with the sizes of pyramid-1 to those of pyramid-2: python training/grow.py START OUTPUT"""

import sys

import torch

import dmvc_torch
from dmvc_torch.codecs.pyramid.generations import GENERATIONS
from dmvc_torch.learning.growth import grown

torch.manual_seed(0)
dmvc_torch.save_prior(grown(dmvc_torch.load_prior(sys.argv[1]), GENERATIONS["pyramid-2"].configuration), sys.argv[2])
