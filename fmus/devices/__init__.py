"""Sensors, actuators and parts of the structure. Each owns its keys, ports, tasks and faults."""
