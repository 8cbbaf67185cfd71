"""The dynamics of a market. Models turn normals into paths, and know nothing of payoffs or sampling."""
