"""From a pilot's weighted points to shifts, mixtures and directions."""
