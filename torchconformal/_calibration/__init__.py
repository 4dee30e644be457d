"""From `Outputs` to a conformalizer: make rows of them, fit the rules, and work out the guarantee."""
