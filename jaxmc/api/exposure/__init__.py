"""`exposure`: a netting set's value at future times, and what its counterparty's default would cost."""
