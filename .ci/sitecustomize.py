"""Collect garbage less often in the processes that the checks start. Each imports torch, which makes next to none."""

import gc

gc.set_threshold(50_000)
