"""How a rule is found."""
