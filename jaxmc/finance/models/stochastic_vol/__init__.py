"""Models and schemes that build on Heston's."""
