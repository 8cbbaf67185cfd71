"""A book's scripted trades: the file of scripts, how a row gives their terms, and what is left of them today."""
