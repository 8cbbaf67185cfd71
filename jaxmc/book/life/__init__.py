"""The life of a book's trades: their dates, their state from the market's fixings, and what they are still owed."""
