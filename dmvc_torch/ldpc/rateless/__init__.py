"""Rateless LDPC codes for words of integer symbols, and their decoder, whose messages are integers.

`code` is the camera's side, and needs only numpy. `graph` holds a word while it is decoded, `propagation` is the
arithmetic in tensor code, `decoder` says when to stop, and `requests` what to ask for. Streams depend on all of them.
"""
