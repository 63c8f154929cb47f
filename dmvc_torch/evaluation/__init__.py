"""Rate and distortion of our codecs beside standard ones."""
