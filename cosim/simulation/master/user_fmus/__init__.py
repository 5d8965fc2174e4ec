"""Users' FMUs in the master: any type of port and either interface, behind FMI 2's reals."""
