"""Streams and picture files. Nothing here imports torch."""
