"""What the commands store, and how it is written and read."""
