"""Clips: groups of frames that go through the block codecs, with the frames around them as references."""
