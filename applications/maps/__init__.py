"""Maps: daily figures, period figures against limit values, and means over an area."""
