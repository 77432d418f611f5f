"""From files to a checked (time, station) dataset."""
