"""The page that ``qcore design`` serves, and its server. It has no public names."""

__all__: list[str] = []
