"""Studies built on many solves, and the analysis of an epidemic model."""
