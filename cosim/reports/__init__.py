"""Results as users get them, with charts and pages that are made from their folders alone."""
