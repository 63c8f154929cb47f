"""Slepian-Wolf coding of any integer symbols: their words and codes, the requests for parity, and the receipt.

It knows nothing of pictures. `binarisation`, `families`, `significance` and `budget` are the camera's side, and need
only numpy. Released streams depend on the words' bits and on the families of codes, so only add to those.
"""
