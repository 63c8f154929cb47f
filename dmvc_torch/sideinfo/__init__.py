"""Side information that several codecs share: candidates, their posterior, blending, flows and reconstruction.

Frozen: released streams depend on the arithmetic of these functions. Add new ones in place of tuning them.
"""
