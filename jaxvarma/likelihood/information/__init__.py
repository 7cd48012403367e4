"""Information matrices, and the score of each observation."""
