"""Whether the air is getting better, apart from the weather."""
