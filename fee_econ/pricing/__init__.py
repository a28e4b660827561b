"""Fee plans: from a fit and a panel to the fees to post."""
