"""The beam, the radar bands, and what rain does to a radar: pure functions, which every stage shares."""
