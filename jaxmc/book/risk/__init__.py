"""What is summed over a book: positions, shocks, scenarios and the sensitivities to its market."""
