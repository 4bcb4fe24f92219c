"""Block matching and 4-D filtering (Maggioni et al. 2013), on all channels together."""
