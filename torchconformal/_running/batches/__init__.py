"""Take batches apart, call a model on them, and find the predictions in what it returns."""
