"""From a table of features and scores, to a rule and what may be claimed of it."""
