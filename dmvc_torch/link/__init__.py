"""The feedback channel as a network link: a camera's server and a decoder's client. Neither imports torch."""
