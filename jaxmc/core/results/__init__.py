"""What an entry point returns, and how a fault reaches the caller."""
