"""How to sample. Methods choose the noise and its weight, and know nothing of finance."""
