"""ONNX files, read into a graph and written from one."""
