"""Fee plans and pilot designs."""
