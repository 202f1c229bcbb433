"""What to run, running it, and storing it."""
