"""One writer for each format, and the shape that they all start from."""
