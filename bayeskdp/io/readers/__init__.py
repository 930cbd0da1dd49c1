"""One reader for each format, and the checks that a file passes before it is read."""
