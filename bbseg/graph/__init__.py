"""Supervoxel graph algorithms: tables in, tables out."""
