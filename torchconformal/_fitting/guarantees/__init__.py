"""What may be said of a fitted rule: its claims, and their wording."""
