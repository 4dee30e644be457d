"""Turn arrays, data frames, labels and ids into tensors."""
