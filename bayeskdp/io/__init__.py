"""Radar files and labelled data in and out. Import from the modules, so that each loads only what it needs."""
