"""Run a GNC unit's flight code on another processor, and talk to it."""
