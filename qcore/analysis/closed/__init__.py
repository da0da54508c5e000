"""Closed networks without product form."""
