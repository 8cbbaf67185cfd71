"""Bases, rotations and mixtures in the space of the noise, which a pilot fits and a proposal draws from."""
