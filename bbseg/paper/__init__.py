"""The paper's own rules, for `--preset paper`."""
