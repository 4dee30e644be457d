"""What a model gave for some samples. It is the one record between running the model and doing statistics."""
