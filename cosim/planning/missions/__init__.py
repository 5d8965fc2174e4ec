"""Missions are data: each lists its devices, its GNC unit, its keys and its requirements."""
