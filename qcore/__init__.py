"""Queueing networks with finite buffers and bursty, correlated traffic."""
