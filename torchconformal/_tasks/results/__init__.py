"""What predictors return: its types, how it is built, and how it is judged against the truth."""
