"""How well a group is mapped, on simulated and on real maps."""
