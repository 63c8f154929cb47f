"""The syntax of H.264 Constrained Baseline, to be taken apart and put together. Clauses are those of ITU-T H.264."""
