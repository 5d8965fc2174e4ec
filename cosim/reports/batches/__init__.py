"""What campaigns and sweeps leave in their folders, as objects, tables and pages."""
