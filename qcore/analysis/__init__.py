"""Network methods, in folders by family, and the driver that the decompositions share."""

from qcore._renamed import alias_moved_modules

alias_moved_modules(__name__)
