"""Side information: candidates, their posterior, blending and reconstruction."""
