"""Write a predictor as a graph, in ONNX or for `torch.export.load`."""
