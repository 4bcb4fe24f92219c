"""Files on a disk or behind a URL: reads that try again, and writes that are whole."""
