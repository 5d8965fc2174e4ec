"""Other people's FMUs and Python controllers, put into a mission's system."""
