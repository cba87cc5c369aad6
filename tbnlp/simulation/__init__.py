"""The time-marching integrator, which shares no weights with the schemes."""
