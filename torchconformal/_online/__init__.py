"""Keep coverage under drift, by learning from labels as they come. Nothing here runs a model."""
