"""What the Wyner-Ziv codecs share: the layout of words, the encoder, and the loop that decodes stage by stage.

Frozen: released streams depend on the layout of words, on their bits and on the families of codes. Only add to those.
"""
