"""Other programs' solutions."""
