"""Joint draws from the default's posterior, and what is made of them."""
