"""Stations that cannot be taken apart, solved together: "Clusters" in docs/multiscale.md."""
