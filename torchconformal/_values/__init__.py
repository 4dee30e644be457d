"""Turn users' arrays, data frames, labels and ids into plain tensors."""
