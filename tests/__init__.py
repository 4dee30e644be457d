import os

# Before anything can import onnxruntime, which otherwise reports its use to its maker.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
