"""Compiled versions of the sphere's tensor code. Import them only where `runs_compiled` allows it."""
