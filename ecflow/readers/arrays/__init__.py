"""A file's arrays: the stored values, and the cube of physical values that they stand for."""
