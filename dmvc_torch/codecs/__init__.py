"""The codecs: their table, the code that they share, and a folder for each."""
