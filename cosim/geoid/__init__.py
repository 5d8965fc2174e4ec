"""What the instruments' errors do to the gravity field that an in-line pair measures."""
