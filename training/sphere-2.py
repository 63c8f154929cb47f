"""The recipe of checkpoints/sphere-2.pt. Usage: python training/sphere-2.py DATA/train OUTPUT"""

import sys
from pathlib import Path

import dmvc_torch

data, output = map(Path, sys.argv[1:])
training = dmvc_torch.DictionaryTraining(scales=10, steps=200)
trained = dmvc_torch.train_dictionary(sorted(data.glob("panorama*/*")), training)
dmvc_torch.save_dictionary(trained.after, output)
print(trained.report)
