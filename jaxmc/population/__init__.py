"""Population Monte Carlo for any log density. Inside, particles are the columns of one float matrix."""
