"""Settings, tables and tracings, as people save them."""
