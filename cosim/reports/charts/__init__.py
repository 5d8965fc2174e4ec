"""The charts that report pages are made of."""
