"""Frame and quaternion maths on CasADi symbols, shared by the plant and the flight software."""
