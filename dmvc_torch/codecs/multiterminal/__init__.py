"""Two H.264 cameras, of which one sends syndromes in place of its vectors and residual (Yang et al. 2007)."""
