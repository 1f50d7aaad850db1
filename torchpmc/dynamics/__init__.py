"""Hamiltonian dynamics for a batch of points: Markov moves, annealing, and their metric."""
