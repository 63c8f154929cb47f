"""Wyner-Ziv coding of panoramas by atoms on the sphere (Tošić and Frossard)."""
