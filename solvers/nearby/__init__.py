"""Close to a solution: its linearisation, its exact place, and when another is the same."""
