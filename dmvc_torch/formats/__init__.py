"""Streams, pictures and checkpoints as files. Only checkpoints need torch."""
