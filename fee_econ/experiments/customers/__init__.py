"""Fee tests in which customers are randomised: design, assignment, read-out and decision."""
