"""The models that a decision can rest on. `base` has their one interface, and `choice` picks."""
