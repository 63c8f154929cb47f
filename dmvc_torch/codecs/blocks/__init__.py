"""What the codecs of DCT blocks share: their layout of words, their encoder, and the loop that decodes stage by stage.

Frozen: released streams depend on the layout.
"""
