"""Networks in two or more dimensions: their tails, and bounds on them."""
