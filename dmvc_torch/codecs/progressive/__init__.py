"""The `progressive` codec: each decoded stage sharpens the match, and a prior turns that into probabilities."""
