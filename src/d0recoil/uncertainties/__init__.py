"""The budget, and the linearised response of the fits from which its shifts come."""
