"""Each folder here exports one Feature, and imports no other feature."""
