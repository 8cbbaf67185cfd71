"""From a summary of draws to a value, its error and its status."""
