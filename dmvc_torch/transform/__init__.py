"""Colour, DCT and quantisers."""
