"""Colour, the DCT, quantisers and resampling."""
