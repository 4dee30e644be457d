"""From `Outputs` to a conformalizer, the fitted object that turns a model's outputs into sets, and is stored."""
