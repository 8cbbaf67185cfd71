"""Ways to choose the noise and its weight. They know nothing of finance."""
