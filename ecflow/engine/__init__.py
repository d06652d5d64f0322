"""The only place where the detection graph is built."""
