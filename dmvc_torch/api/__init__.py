"""The entry points. They check their input and look the codec up in the table; none branches on a codec's name."""
