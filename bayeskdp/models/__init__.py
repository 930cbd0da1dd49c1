"""What the product knows of each model, and the parameters fitted to a radar."""
