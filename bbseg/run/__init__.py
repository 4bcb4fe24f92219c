"""One run of the pipeline."""
