"""What is learnt from solutions: all of them, how they move, and where their branches go."""
