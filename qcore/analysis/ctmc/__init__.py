"""The whole network as one Markov chain."""
