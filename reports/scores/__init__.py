"""How far a posterior is from a reference, or from the truth."""
