"""Renderers of training scenes with known geometry, and augmentation."""
