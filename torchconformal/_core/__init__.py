"""What knows nothing of conformal methods: `Outputs`, conversions, storage, devices and random streams."""
