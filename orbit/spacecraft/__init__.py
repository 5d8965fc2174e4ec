"""The spacecraft: rigid body, loads, thrusters and sensors. Body axes: x forward, z zenith."""
