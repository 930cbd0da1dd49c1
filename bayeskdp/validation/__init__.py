"""Checks of results against a second radar or a known truth."""
