"""Clips in the block codecs: groups of frames go through the shared loop, with decoded frames as references."""
