import torch
from hypothesis import settings

torch.set_num_threads(1)  # the tensors are small, and threads stall on a busy machine

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
