"""The codecs, composed from the packages below."""
