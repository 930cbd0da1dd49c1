"""A physical radar simulator with a known answer. It shares no equation with the estimator."""
