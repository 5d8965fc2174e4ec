"""Fly the pair for a day in Basilisk, and judge it: `python basilisk_pair.py`."""

from basilisk_world import build_world

import cosim

with cosim.BasiliskHost("nggm-inline", out="in-basilisk") as host:
    simulation, spacecraft = build_world(host.epoch)  # or your own
    host.place(spacecraft)
    host.attach(simulation, spacecraft)
    simulation.InitializeSimulation()
    simulation.ConfigureStopTime(round(host.duration * 1e9))
    simulation.ExecuteSimulation()
print(host.result)
