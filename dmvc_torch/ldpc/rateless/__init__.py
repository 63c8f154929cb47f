"""Rateless LDPC codes for words of integer symbols, and their decoder, whose messages are integers.

`code` is the camera's side, and needs only numpy. `requests` says what to ask for, `plan` how far to trust the `side`
information, and `decoder` hands a batch of words to an engine. `stepwise` is the reference, with its arithmetic in
`propagation`. Streams depend on all of them.
"""
