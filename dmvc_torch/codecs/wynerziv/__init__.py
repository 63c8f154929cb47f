"""What the Wyner-Ziv codecs share: the layout of words, the encoder, and the loop that decodes stage by stage."""
