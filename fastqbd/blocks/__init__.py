"""Dense, banded and hierarchical matrices behind one protocol, and the choice among them."""
