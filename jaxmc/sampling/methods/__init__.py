"""The public methods that learn a proposal, a file each."""
