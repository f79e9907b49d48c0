"""Long computations: their checkpoints, and the processes that share them."""
