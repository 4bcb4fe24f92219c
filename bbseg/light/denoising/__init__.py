"""Taking noise and halos out of the light."""
