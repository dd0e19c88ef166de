"""Monte Carlo sweeps, and the folders in which they are saved."""
