"""The project's own files: picture and clip streams, and checkpoints. Only checkpoints need torch."""
