"""All that touches a model, a batch, a loader or a rank. The packages below it get only tensors."""
