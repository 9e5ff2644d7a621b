"""What every engine is given, what it gives back, and its options."""
