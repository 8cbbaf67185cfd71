"""The exposure and the CVA of a book's netting sets."""
