"""What a model reads at each gate besides the phase."""
