"""The statistics of the particles that a reservoir hands over in a long time."""
