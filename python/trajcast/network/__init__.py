"""The network: its settings, its parameters, and the ways to compute it."""
